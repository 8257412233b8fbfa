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

from slbfgs._core import Batches
from slbfgs._data.dataset import Dataset
from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._data.table import Scaling, Table
from slbfgs._data.term import DataTerm, ModelSpec, Pass
from slbfgs._interface.abilities import Line
from slbfgs._interface.objective import PassRequest
from slbfgs._kernels import sampling
from slbfgs._kernels.kernel import Kernel
from slbfgs._support.types import Array, Product

T = TypeVar("T")

# Where a step that went too far is evaluated, all in one visit.
_SHARES = np.concatenate([[0], np.geomspace(1e-12, 0.01, 11), [0.03, 0.1, 0.2, 0.35, 0.5, 0.75, 1]])
_SKETCH_ROWS = 2000


class StreamedDataset(Dataset):
    sample_bytes: int

    @abstractmethod
    def block_threads(self, n_threads: int) -> int:
        """Threads for the kernels within one block."""

    def term(self, scaling: Scaling, spec: ModelSpec, n_threads: int) -> DataTerm:
        return StreamedTerm(self, scaling, spec, n_threads)


@dataclass(frozen=True)
class _Visit:
    """Opens a block as a data term, and does one job on it."""

    job: Callable[[InMemoryTerm], Any]
    scaling: Scaling
    spec: ModelSpec
    n_threads: int

    def __call__(self, table: Table) -> Any:
        spec = replace(
            self.spec,
            l2=np.zeros(len(self.spec.row_metric) * self.spec.outputs + self.spec.outputs),
        )
        return self.job(
            InMemoryTerm(table.scaled(self.scaling), self.scaling.shift, spec, self.n_threads)
        )


def _merge(first: Any, second: Any) -> Any:
    """Numbers and arrays add, lists join, and tuples merge part by part."""
    return tuple(map(_merge, first, second)) if isinstance(first, tuple) else first + second


@dataclass
class _Found:
    intercept_hessian: Array
    tables: list[Table]
    grams: Array | None
    sample: tuple[InMemoryTerm, Pass] | None = None


class StreamedTerm(DataTerm):
    def __init__(self, data: StreamedDataset, scaling: Scaling, spec: ModelSpec, n_threads: int):
        self.data, self.scaling, self.spec, self.n_threads = data, scaling, spec, n_threads
        row_bytes = data.row_entries * (8 if data.dense else 16) + 32 + 32 * spec.outputs
        useful = max(20_000, 500 * data.n_columns)
        self.sample_limit = max(1, int(min(data.sample_bytes / row_bytes, data.n_rows / 4, useful)))
        self._with_grams = False  # exact Gram matrices are wanted with each pass

    def gather(self, job: Callable[..., Any], *arguments: Any) -> Any:
        threads = self.data.block_threads(self.n_threads)
        visit = _Visit(
            partial(job, *arguments), self.scaling, replace(self.spec, l2=np.zeros(0)), threads
        )
        return self.data.reduce(visit, _merge, self.n_threads)

    def full_pass(self, x: Array, request: PassRequest, sampled: bool = False) -> Pass:
        sampled = sampled and not self._with_grams
        rates = _SKETCH_ROWS / self.data.n_rows, sampled * self._sample_rate
        value, sums, sketches, hessian, tables, grams = self.gather(
            _full_pass, x, request, *rates, self._with_grams
        )
        found = _Found(hessian, tables, grams if self._with_grams else None)
        return Pass(x, request, value, sums, np.concatenate(sketches), found)

    @property
    def _sample_rate(self) -> float:
        return (self.sample_limit or 0) / self.data.n_rows

    def _sample(self, at: Pass) -> tuple[InMemoryTerm, Pass]:
        found: _Found = at.rows
        if found.sample is None:
            request = replace(at.request, seed=at.request.seed or 0)
            tables = (
                found.tables
                or self.gather(_full_pass, at.x, request, 0.0, self._sample_rate, False)[4]
            )
            found.tables = []
            term = InMemoryTerm(Table.stack(tables), self.scaling.shift, self.spec, self.n_threads)
            found.sample = term, term.full_pass(at.x, replace(at.request, moments=False))
        return found.sample

    def kernel(self, at: Pass | None, frozen: bool) -> Kernel:
        assert at is not None, "only the published methods step without an anchor"
        term, sample = self._sample(at)
        return term.kernel(sample, frozen)

    def draw(self, at: Pass, batches: int, size: int, seed: int) -> Batches:
        term, sample = self._sample(at)
        return term.draw(sample, batches, size, seed)

    def grams(self, at: Pass, size: int | None, seed: int) -> Array:
        if size is not None:
            term, sample = self._sample(at)
            return term.grams(sample, _part(size, term), seed)
        if at.rows.grams is not None:
            return at.rows.grams.copy()
        self._with_grams = not self.spec.loss._quadratic
        return self.gather(_grams, at.x, at.request).copy()  # aligned, and writable

    def gram_product(self, at: Pass, size: int | None, seed: int) -> Product | None:
        if size is None:
            return None
        term, sample = self._sample(at)
        return term.gram_product(sample, _part(size, term), seed)

    def hessp(self, at: Pass, v: Array) -> Array:
        return self.gather(_hessp, at.x, at.request, v) + self.spec.l2 * v

    def product(self, x: Array, v: Array) -> Array:
        return self.gather(_hessp, x, None, v) + self.spec.l2 * v

    def intercept_hessian(self, at: Pass) -> Array:
        return at.rows.intercept_hessian

    def intercept_slope(self, at: Pass, move: float) -> float:
        return float(self.gather(_intercept_slope, at.x, move))

    def line(self, start: Pass, end: Pass) -> Line:
        @cache
        def spline() -> Any:
            from scipy.interpolate import CubicHermiteSpline  # kept out of start-up

            values, slopes = self.gather(_segment, start.x, end.x).T
            finite = max(2, int(np.logical_and.accumulate(np.isfinite(values + slopes)).sum()))
            parts = (np.nan_to_num(part[:finite]) for part in (_SHARES, values, slopes))
            return CubicHermiteSpline(*parts, extrapolate=False)

        def line(share: float) -> tuple[float, float]:
            value = float(spline()(share)) if share <= 1 else np.nan
            return (np.inf, np.inf) if np.isnan(value) else (value, float(spline()(share, 1)))

        return line

    def subsample(self, size: int, seed: int, spec: ModelSpec) -> DataTerm:
        table = Table.stack(self.gather(_uniform_sample, size / self.data.n_rows, seed))
        return InMemoryTerm(table.normalised(), self.scaling.shift, spec, self.n_threads)


def _part(size: int, sample: InMemoryTerm) -> int | None:
    return size if size < sample.n_rows / 2 else None


def _full_pass(
    x: Array,
    request: PassRequest,
    sketch_rate: float,
    sample_rate: float,
    with_grams: bool,
    block: InMemoryTerm,
) -> tuple[Any, ...]:
    at = block.full_pass(x, request, sample_rate > 0)
    tables = []
    if sample_rate and np.isfinite(at.value):
        size = max(1, int(sample_rate * block.n_rows))
        tables = [block.table.take(*block.sample(at, size, request.seed or 0))]
    sketch = at.rows.curvature.reshape(block.n_rows, -1)[
        :: max(1, int(1 / max(sketch_rate, 1e-18)))
    ]
    grams = block.grams(at, None, 0) if with_grams else 0.0
    return at.value, at.sums, [sketch.flatten()], block.intercept_hessian(at), tables, grams


def _grams(x: Array, request: PassRequest, block: InMemoryTerm) -> Array:
    return block.grams(block.full_pass(x, request), None, 0)


def _hessp(x: Array, request: PassRequest | None, v: Array, block: InMemoryTerm) -> Array:
    if request is None or not (request.damping or request.beyond):
        return block.product(x, v)
    return block.hessp(block.full_pass(x, request), v)


def _intercept_slope(x: Array, move: float, block: InMemoryTerm) -> float:
    return block.intercept_slope(block.full_pass(x, PassRequest()), move)


def _segment(start: Array, end: Array, block: InMemoryTerm) -> Array:
    line = block.line(block.full_pass(start, PassRequest()), block.full_pass(end, PassRequest()))
    return np.array([line(share) for share in _SHARES])


def _uniform_sample(rate: float, seed: int, block: InMemoryTerm) -> list[Table]:
    size = max(1, int(rate * block.n_rows))
    return [block.table.take(sampling.strata(block.n_rows, 1, size, seed)[0], block.n_rows / size)]
