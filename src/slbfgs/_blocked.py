"""Rows that are visited a block at a time, on disk or on other machines.

Nothing is kept for a row between visits. A pass brings back its own sample of rows, and the inner
loop runs on that sample with the usual kernels.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from . import _sampling
from ._core import Batches
from ._data import Data
from ._kernel import Kernel
from ._local import LocalSource
from ._objective import Request, Segment
from ._source import Form, Pass, Source
from ._table import Frame, Table
from ._typing import Array

T = TypeVar("T")

# Where a step that went too far is evaluated, all in one visit.
_SHARES = np.concatenate([[0], np.geomspace(1e-12, 0.01, 11), [0.03, 0.1, 0.2, 0.35, 0.5, 0.75, 1]])
_SKETCH_ROWS = 2000


class BlockedData(Data):
    sample_bytes: int

    @abstractmethod
    def block_threads(self, n_threads: int) -> int:
        """Threads for the kernels within one block."""

    def source(self, frame: Frame, form: Form, n_threads: int) -> Source:
        return BlockedSource(self, frame, form, n_threads)


@dataclass(frozen=True)
class _Visit:
    """Opens a block as a source, and does one job on it."""

    job: Callable[[LocalSource], Any]
    frame: Frame
    form: Form
    n_threads: int

    def __call__(self, table: Table) -> Any:
        form = replace(
            self.form,
            l2=np.zeros(len(self.form.row_metric) * self.form.outputs + self.form.outputs),
        )
        return self.job(
            LocalSource(table.in_frame(self.frame), self.frame.shift, form, self.n_threads)
        )


def _merge(first: Any, second: Any) -> Any:
    """Numbers and arrays add, lists join, and tuples merge part by part."""
    return tuple(map(_merge, first, second)) if isinstance(first, tuple) else first + second


@dataclass
class _Found:
    intercept_hessian: Array
    tables: list[Table]
    grams: Array | None
    sample: tuple[LocalSource, Pass] | None = None


class BlockedSource(Source):
    def __init__(self, data: BlockedData, frame: Frame, form: Form, n_threads: int):
        self.data, self.frame, self.form, self.n_threads = data, frame, form, n_threads
        row_bytes = data.row_entries * (8 if data.dense else 16) + 32 + 32 * form.outputs
        useful = max(20_000, 500 * data.n_columns)
        self.sample_limit = max(1, int(min(data.sample_bytes / row_bytes, data.n_rows / 4, useful)))
        self._pairs: bool | None = None  # set while exact Gram matrices are wanted with each pass

    def _gather(self, job: Callable[..., Any], *arguments: Any) -> Any:
        threads = self.data.block_threads(self.n_threads)
        visit = _Visit(
            partial(job, *arguments), self.frame, replace(self.form, l2=np.zeros(0)), threads
        )
        return self.data.reduce(visit, _merge, self.n_threads)

    def sweep(self, x: Array, request: Request) -> Pass:
        sampled = self._samples_expected and self._pairs is None and request.seed is not None
        rates = _SKETCH_ROWS / self.data.n_rows, sampled * self._sample_rate
        value, sums, sketches, hessian, tables, grams = self._gather(
            _sweep, x, request, *rates, self._pairs
        )
        found = _Found(hessian, tables, None if self._pairs is None else grams)
        return Pass(x, request, value, sums, np.concatenate(sketches), found)

    @property
    def _sample_rate(self) -> float:
        return (self.sample_limit or 0) / self.data.n_rows

    def _sample(self, at: Pass) -> tuple[LocalSource, Pass]:
        found: _Found = at.rows
        if found.sample is None:
            request = replace(at.request, seed=at.request.seed or 0)
            tables = (
                found.tables or self._gather(_sweep, at.x, request, 0.0, self._sample_rate, None)[4]
            )
            found.tables = []
            source = LocalSource(Table.stack(tables), self.frame.shift, self.form, self.n_threads)
            found.sample = source, source.sweep(at.x, replace(at.request, moments=False))
        return found.sample

    def kernel(self, at: Pass | None, frozen: bool) -> Kernel:
        assert at is not None, "only the published methods step without an anchor"
        source, sample = self._sample(at)
        return source.kernel(sample, frozen)

    def draw(self, at: Pass, batches: int, size: int, seed: int) -> Batches:
        source, sample = self._sample(at)
        return source.draw(sample, batches, size, seed)

    def grams(self, at: Pass, size: int | None, seed: int, pairs: bool) -> Array:
        if size is not None:
            source, sample = self._sample(at)
            return source.grams(sample, _part(size, source), seed, pairs)
        if at.rows.grams is not None and self._pairs == pairs:
            return at.rows.grams.copy()
        if self.form.loss.kind != "squared":
            self._pairs = pairs
        return self._gather(_grams, at.x, at.request, pairs).copy()  # aligned, and writable

    def root(self, at: Pass, size: int | None, seed: int) -> Array | None:
        if size is None:
            return None
        source, sample = self._sample(at)
        return source.root(sample, _part(size, source), seed)

    def hessp(self, at: Pass, v: Array) -> Array:
        return self._gather(_hessp, at.x, at.request, v) + self.form.l2 * v

    def product(self, x: Array, v: Array) -> Array:
        return self._gather(_hessp, x, None, v) + self.form.l2 * v

    def intercept_hessian(self, at: Pass) -> Array:
        return at.rows.intercept_hessian

    def intercept_slope(self, at: Pass, move: float) -> float:
        return float(self._gather(_intercept_slope, at.x, move))

    def segment(self, start: Pass, end: Pass) -> Segment:
        @cache
        def spline() -> Any:
            values, slopes = self._gather(_segment, start.x, end.x).T
            finite = max(2, int(np.logical_and.accumulate(np.isfinite(values + slopes)).sum()))
            parts = (np.nan_to_num(part[:finite]) for part in (_SHARES, values, slopes))
            return CubicHermiteSpline(*parts, extrapolate=False)

        def segment(share: float) -> tuple[float, float]:
            value = float(spline()(share)) if share <= 1 else np.nan
            return (np.inf, np.inf) if np.isnan(value) else (value, float(spline()(share, 1)))

        return segment

    def subsample(self, size: int, seed: int, form: Form) -> Source:
        table = Table.stack(self._gather(_uniform_sample, size / self.data.n_rows, seed))
        return LocalSource(table.normalised(), self.frame.shift, form, self.n_threads)


def _part(size: int, sample: LocalSource) -> int | None:
    return size if size < sample.n_rows / 2 else None


def _sweep(
    x: Array,
    request: Request,
    sketch_rate: float,
    sample_rate: float,
    pairs: bool | None,
    block: LocalSource,
) -> tuple[Any, ...]:
    block.expect_samples(sample_rate > 0)
    at = block.sweep(x, request)
    tables = []
    if sample_rate and np.isfinite(at.value):
        size = max(1, int(sample_rate * block.n_rows))
        tables = [block.table.take(*block.sample(at, size, request.seed or 0))]
    sketch = at.rows.curvature.reshape(block.n_rows, -1)[
        :: max(1, int(1 / max(sketch_rate, 1e-18)))
    ]
    grams = 0.0 if pairs is None else block.grams(at, None, 0, pairs)
    return at.value, at.sums, [sketch.flatten()], block.intercept_hessian(at), tables, grams


def _grams(x: Array, request: Request, pairs: bool, block: LocalSource) -> Array:
    return block.grams(block.sweep(x, request), None, 0, pairs)


def _hessp(x: Array, request: Request | None, v: Array, block: LocalSource) -> Array:
    if request is None or not (request.damping or request.beyond):
        return block.product(x, v)
    return block.hessp(block.sweep(x, request), v)


def _intercept_slope(x: Array, move: float, block: LocalSource) -> float:
    return block.intercept_slope(block.sweep(x, Request()), move)


def _segment(start: Array, end: Array, block: LocalSource) -> Array:
    segment = block.segment(block.sweep(start, Request()), block.sweep(end, Request()))
    return np.array([segment(share) for share in _SHARES])


def _uniform_sample(rate: float, seed: int, block: LocalSource) -> list[Table]:
    size = max(1, int(rate * block.n_rows))
    return [block.table.take(_sampling.strata(block.n_rows, 1, size, seed)[0], block.n_rows / size)]
