"""Which H0 a linear model gets, when it is rebuilt, and how its epochs are shaped.

The choices rest on costs estimated from the shape of the data, never on a clock, so that a run
can be repeated bit for bit.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ._budget import Budget
from ._data import Data, Survey
from ._models import ROUGH_FLOOR, ClassBlocks, Dense, Diagonal, Model, drift
from ._objective import Plan
from ._row_space import Wide
from ._source import Form, Pass, Source, class_pairs
from ._tune import T
from ._typing import Array

# The largest matrix that is factorised: 128 MB, and a second or two.
_LARGEST_FACTOR = 4096
# Work below this many nanoseconds is lost in the fixed cost of an epoch.
_NEGLIGIBLE = 2e5


class Costs:
    """Rough nanoseconds on one core. Only their ratios matter."""

    def __init__(self, data: Data, n_rows: int, outputs: int):
        entries = data.row_entries
        self.width = data.n_columns + 1
        self.row = (0.8 if data.dense else 2.0) * entries * (1 + (outputs - 1) / 6) + 8 * outputs
        self.full_pass = n_rows * self.row
        self.gram_row = entries * entries * (0.04 if data.dense else 0.7) + 2 * entries + 10
        self.row_products = n_rows * n_rows * (entries * 0.08 if data.dense else 20 + entries)

    def grams(self, count: int, rows: int) -> float:
        return count * (rows * self.gram_row + 6 * self.width**2)

    @staticmethod
    def factor(size: int) -> float:
        return size**3 / 15 + 20 * size**2


class Curvature:
    def __init__(
        self, data: Data, survey: Survey, source: Source, form: Form, n_rows: int, budget: Budget, smooth: bool
    ):
        self.data, self.survey, self.source, self.form = data, survey, source, form
        self.n_rows, self.budget, self.smooth = n_rows, budget, smooth
        self.outputs = form.outputs
        self.width = data.n_columns + form.intercept
        self.n_params = self.width * self.outputs
        self.costs = Costs(data, n_rows, self.outputs)
        self.constant = form.loss.kind == "squared"
        self.balance = self.outputs > 1 and smooth

    def kind(self, old: Model | None) -> type[Model]:
        """The best model that the run can afford: at once, or once it has spent as much without."""
        if old is not None and not old.rough:
            return type(old)
        allowance = max(T("allow", 25), self.budget.passes / 3) * self.costs.full_pass + 25 * _NEGLIGIBLE
        for kind, cost in self._candidates:
            if cost <= allowance or isinstance(old, kind):
                return kind
        return Diagonal

    @cached_property
    def _candidates(self) -> list[tuple[type[Model], float]]:
        kinds: list[type[Model]] = []
        penalised = self.form.l2[: self.data.n_columns].all()
        local = self.source.sample_limit is None
        few_rows = self.n_rows <= min(0.7 * self.width, _LARGEST_FACTOR) and self.width > 200
        if self.outputs == 1 and self.smooth and penalised and local and few_rows:
            kinds.append(Wide)
        elif self.n_params <= _LARGEST_FACTOR:
            kinds.append(Dense)
        if self.outputs > 1 and self.outputs * self.width**2 <= _LARGEST_FACTOR**2:
            kinds.append(ClassBlocks)
        return [(kind, self._cost(kind, 0)) for kind in kinds]

    def _n_grams(self, kind: type[Model]) -> int:
        return max(1, self.outputs * (self.outputs - 1) // 2) if kind is Dense else self.outputs

    def _cost(self, kind: type[Model], effort: int) -> float:
        costs = self.costs
        if kind is Wide:
            return costs.factor(self.n_rows) + costs.row_products / 3
        grams = costs.grams(self._n_grams(kind), self._sample_size(kind, effort) or self.n_rows)
        if kind is Dense:
            return grams + costs.factor(self.n_params)
        return grams + self.outputs * costs.factor(self.width)

    def _sample_size(self, kind: type[Model], effort: int) -> int | None:
        """Rows for a Gram matrix; None for all."""
        costs = self.costs
        passes = self._n_grams(kind) * costs.gram_row / costs.row
        # One exact Hessian ends a quadratic problem, and spares distant data several passes.
        if passes <= (T("exact", 8) if self.constant else 0):
            return None
        affordable = (T("gshare", 0.15) * costs.full_pass + _NEGLIGIBLE) / (passes * costs.row)
        size = int(max(T("gmin", 8) * self.width, 1000, affordable) * 3**effort)
        limit = self.source.sample_limit
        if limit and size > limit:
            enough = limit >= 8 * self.width * 3**effort
            return limit if enough else None
        return size if size < self.n_rows / 2 else None

    def wants_moments(self, at: Pass | None, model: Model | None) -> bool:
        if self.kind(model) is not Diagonal:
            return False
        if self.constant:
            return False
        if self.source.sample_limit:  # asking afterwards would cost a round
            return True
        if at is None or model is None:
            return False
        return drift(model.sketch, at.sketch) > T("ddrift", 0.1) or (model.sketch is at.sketch and model.moved > T("dmoved", 0.5))

    def model(self, at: Pass, old: Model | None, effort: int, seed: int, fresh: bool) -> Model:
        kind = self.kind(old)
        if old is not None and isinstance(old, kind) and not self._stale(old, at, effort, fresh):
            return old
        if kind is Diagonal:
            return self._diagonal(at, old)
        if kind is Wide:
            return Wide(curvature=at.rows.curvature, exact=True, sketch=at.sketch, effort=effort)
        size = self._sample_size(kind, effort)
        self.budget.spend(size or self.n_rows)
        grams = self.source.grams(at, size, seed, kind is Dense)[:, : self.width, : self.width]
        common = {"exact": size is None, "effort": effort, "sketch": at.sketch}
        if kind is Dense:
            return Dense(hessian=self.penalised(self._assemble(grams)), **common)
        blocks = np.ascontiguousarray(grams)
        blocks.reshape(self.outputs, -1)[:, :: self.width + 1] += self.form.l2[:: self.outputs]
        return ClassBlocks(hessians=blocks, balance=self.balance, **common)

    def _stale(self, old: Model, at: Pass, effort: int, fresh: bool) -> bool:
        if self.constant and (old.exact or isinstance(old, Diagonal)):
            return False
        if isinstance(old, Diagonal):
            return fresh or at.request.moments
        if (fresh and not old.rough) or at.request.beyond or effort > old.effort:
            return True
        cost = self._cost(type(old), effort)
        if cost <= 0.5 * self.costs.full_pass + 5 * _NEGLIGIBLE:
            return True
        # At full effort the sketch, which sees few rows, is no longer trusted.
        return drift(old.sketch, at.sketch) > (T("bdrift", 0.5) if old.rough else T("drift", 0.2)) or (effort >= 3 and not old.rough)

    def repenalised(self, model: Model, change: Array) -> Model | None:
        """The model for an l2 that differs by `change`, where that saves work."""
        if isinstance(model, Dense):
            return replace(model, hessian=model.hessian + np.diag(change))
        if isinstance(model, ClassBlocks):
            return replace(model, hessians=model.hessians + np.diag(change[:: self.outputs]))
        if isinstance(model, Diagonal):
            ridge, least = self._ridge(model.variance)
            head = model.head_hessian + np.diag((ridge - model.ridge)[model.head])
            return replace(model, ridge=ridge, least=least, head_hessian=head, moved=math.inf)
        return None

    def _ridge(self, variance: Array) -> tuple[Array, float]:
        """What a diagonal H0 adds for the penalty, and the least eigenvalue that then remains."""
        l2 = self.form.l2[: len(variance)]
        ridge = T("tau", 3) * l2
        least = np.divide(l2, variance + ridge, out=np.ones_like(l2), where=variance > 0).min()
        return ridge, max(min(float(least), 0.3), ROUGH_FLOOR if self.smooth else T("l1floor", 1e-4))

    def _assemble(self, grams: Array) -> Array:
        if self.outputs == 1:
            return np.ascontiguousarray(grams[0])
        hessian = np.zeros((self.width, self.outputs, self.width, self.outputs))
        for (k, j), gram in zip(class_pairs(self.outputs), grams, strict=True):
            hessian[:, k, :, k] += gram
            hessian[:, j, :, j] += gram
            hessian[:, k, :, j] = hessian[:, j, :, k] = -gram
        # Adding a constant to every class changes nothing, and the gradient never points that
        # way. Some curvature there keeps the matrix regular.
        for column in range(0 if self.balance else self.data.n_columns, self.width):
            block = hessian[column, :, column, :]
            block += block.diagonal().min() / self.outputs
        return hessian.reshape(self.n_params, self.n_params)

    def penalised(self, hessian: Array) -> Array:
        hessian.flat[:: self.n_params + 1] += self.form.l2
        return hessian

    def _diagonal(self, at: Pass, old: Model | None) -> Diagonal:
        n_coef = self.data.n_columns * self.outputs
        if at.request.moments or not self._level(at):
            if not at.request.moments:
                self.budget.spend(self.n_rows)
                at = self.source.sweep(at.x, replace(at.request, moments=True))
            first, second, total = np.split(at.sums[self.n_params :], [n_coef, 2 * n_coef])
        else:
            total = self.source.intercept_hessian(at).diagonal()
            first, second = (np.outer(m, total).ravel() for m in (self.survey.mean, self.survey.square))
        total = np.where(total > 0, total, 1.0)
        centre = (first.reshape(-1, self.outputs) / total).reshape(-1)
        variance = np.maximum(second - first * centre, 1e-14 * second)
        ridge, least = self._ridge(variance)
        model = Diagonal(
            variance=variance,
            ridge=ridge,
            centre=centre,
            total=total,
            intercept=self.form.intercept,
            balance=self.balance,
            least=least,
            sketch=at.sketch,
            moved=math.inf if old is None else drift(old.sketch, at.sketch),
        )
        return self._with_head(model, at, old)

    def _level(self, at: Pass) -> bool:
        """Whether all rows have about one curvature, so that the survey gives the diagonal."""
        return self.constant or not (at.request.beyond or at.x[: self.data.n_columns * self.outputs].any())

    def _with_head(self, model: Diagonal, at: Pass, old: Model | None) -> Diagonal:
        """With rows to spare, conditioning is what slows a fit, and frequent columns cause it."""
        size = int(min(T("head", 700), self.data.n_columns, (self.costs.full_pass / 20) ** 0.5))
        cheap = self.costs.gram_row < 8 * self.costs.row and self.outputs == 1
        if not (cheap and size > 20 and self.n_rows > T("rich", 20) * model.dimension(None)):
            return model
        if isinstance(old, Diagonal) and old.head.size and drift(old.head_sketch, at.sketch) < T("hdrift", 0.5):
            return replace(model, head=old.head, head_hessian=old.head_hessian, head_sketch=old.head_sketch)
        if old is None and not self.constant:  # the curvature is about to move
            return model
        share = np.divide(self.survey.square, self.survey.peak**2, out=np.zeros_like(model.centre), where=self.survey.peak > 0)
        head = np.sort(np.argpartition(-share, size - 1)[:size])
        gram = self.source.gram_of(at, head)
        if gram is None:
            return model
        self.budget.spend(self.n_rows)
        hessian = gram[:-1, :-1] - np.outer(gram[-1, :-1], gram[-1, :-1] / model.total)
        # A little of the diagonal stands in for the columns outside the block.
        hessian.flat[:: size + 1] += model.ridge[head] + T("hshift", 1e-7) * model.variance[head]
        return replace(model, head=head, head_hessian=hessian, head_sketch=at.sketch)

    def plan(self, model: Model, effort: int) -> Plan:
        if isinstance(model, Wide) or (model.exact and not model.rough):
            return Plan()
        n_rows = min(self.n_rows, self.source.sample_limit or self.n_rows)
        if model.rough:
            return self._rough_plan(n_rows, effort, isinstance(model, ClassBlocks))
        steps = int(T("dsteps", 8))
        rows = max(n_rows * T("drows", 0.15), T("drowsP", 40) * self.width) * 2**effort
        batch_size = int(min(rows, n_rows) / steps)
        if batch_size < 2 * self.width or effort > 3:
            return Plan()
        return Plan(steps, batch_size, int(T("dL", 0)), T("deta", 0.7))

    def _rough_plan(self, n_rows: int, effort: int, blocks: bool) -> Plan:
        if self.source.sample_limit and n_rows < 5 * self.n_params:  # the sample would be overfitted
            return Plan()
        step_cost = self.n_params * (10 + blocks * self.width / 2)
        batch_size = max(n_rows * T("b", 0.05), 200, T("amort", 0.5) * step_cost / self.costs.row) * 2**effort
        steps = int(min(T("steps", 12), 1 + n_rows / batch_size))
        return Plan(steps, int(batch_size), tail=T("tail", 0.3)) if steps > 3 else Plan()

    def samples(self) -> bool:
        """Whether the first epoch will sample rows."""
        kind = self.kind(None)
        if kind is Diagonal:
            return self._rough_plan(self.source.sample_limit or self.n_rows, 0, False).steps > 1
        return kind is not Wide and self._sample_size(kind, 0) is not None

    def subsample_size(self) -> int | None:
        """Rows for a first, rough fit, where that saves several full passes."""
        if self.kind(None) is not Dense or self._sample_size(Dense, 0) is None:
            return None
        size = int(max(self.n_rows / T("sub", 16), T("subP", 30) * self.width, 2000))
        size = min(size, self.source.sample_limit or size)
        worthwhile = 10 * self.width < size <= self.n_rows / 5
        return size if worthwhile and self.costs.full_pass > 10 * _NEGLIGIBLE else None
