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
from ._models import ROUGH_FLOOR, ClassBlocks, Dense, Diagonal, Model, drift, inverse_factor, inverse_of_root
from ._objective import Plan
from ._row_space import Wide
from ._source import Form, Pass, Source, class_pairs
from ._tune import T
from ._typing import Array

# The largest matrix that is factorised: 128 MB, and a second or two.
_LARGEST_FACTOR = 4096
_LARGEST_ROOT = 500
# Work below this many nanoseconds is lost in the fixed cost of an epoch.
_NEGLIGIBLE = 2e5


class Costs:
    """Rough nanoseconds on one core. Only their ratios matter."""

    def __init__(self, data: Data, n_rows: int, outputs: int):
        entries = data.row_entries
        self.width = data.n_columns + 1
        self.row = (1.2 if data.dense else 5.0) * entries * (1 + (outputs - 1) / 6) + 15 * outputs
        self.full_pass = n_rows * self.row
        self.gram_row = entries * entries * (0.035 if data.dense else 1.5) + 1.5 * entries + 10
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
        affordable = (T("gshare", 0.2) * costs.full_pass + _NEGLIGIBLE) / (passes * costs.row)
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
        return drift(model.sketch, at.sketch) > T("ddrift", 0.2) or (model.sketch is at.sketch and model.moved > T("dmoved", 1))

    def model(self, at: Pass, old: Model | None, effort: int, seed: int, fresh: bool) -> Model:
        kind = self.kind(old)
        if old is not None and isinstance(old, kind) and not self._stale(old, at, effort, fresh):
            return old
        if kind is Diagonal:
            return self._diagonal(at, old)
        if kind is Wide:
            return Wide(curvature=at.rows.curvature.copy(), exact=True, sketch=at.sketch, effort=effort)
        size = self._sample_size(kind, effort)
        self.budget.spend(size or self.n_rows)
        grams = self.source.grams(at, size, seed, kind is Dense)[:, : self.width, : self.width]
        common = {"exact": size is None, "effort": effort, "sketch": at.sketch}
        if kind is Dense:
            model = Dense(hessian=self.penalised(self._assemble(grams)), **common)
            return self._sharpened(model, at, size, seed) if fresh or effort else model
        blocks = np.ascontiguousarray(grams)
        blocks.reshape(self.outputs, -1)[:, :: self.width + 1] += self.form.l2[:: self.outputs]
        return ClassBlocks(hessians=blocks, balance=self.balance, **common)

    def _sharpened(self, model: Dense, at: Pass, size: int | None, seed: int) -> Dense:
        """Outliers and near-copies of columns can leave curvature below a Gram matrix's rounding.

        A QR factorisation of the same rows still sees it.
        """
        if not (self.smooth and self.outputs == 1 and self.width <= _LARGEST_ROOT and model.shifted):
            return model
        root = self.source.root(at, size, seed)
        if root is None or not np.isfinite(root).all():
            return model
        self.budget.spend(size or self.n_rows)
        root = np.vstack([root[:, : self.width], np.diag(np.sqrt(self.form.l2))])
        return replace(model, factor=inverse_of_root(root))

    def _stale(self, old: Model, at: Pass, effort: int, fresh: bool) -> bool:
        blunt = isinstance(old, Dense) and old.shifted and (fresh or effort > old.effort)
        if self.constant and (old.exact or isinstance(old, Diagonal)) and not blunt:
            return False
        if isinstance(old, Diagonal):
            return at.request.moments if not fresh else old.sketch is not at.sketch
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
            return replace(model, hessian=model.hessian + np.diag(change), factor=None)
        if isinstance(model, ClassBlocks):
            return replace(model, hessians=model.hessians + np.diag(change[:: self.outputs]))
        if isinstance(model, Diagonal):
            ridge, least = self._ridge(model.variance, model.sketch)
            head = model.head_hessian + np.diag((ridge - model.ridge)[model.head])
            return replace(model, ridge=ridge, least=least, head_hessian=head, head_factor=inverse_factor(head)[0], moved=0.0)
        return None

    def _ridge(self, variance: Array, sketch: Array) -> tuple[Array, float]:
        """What a diagonal H0 adds for the penalty, and the least eigenvalue that then remains."""
        l2 = self.form.l2[: len(variance)]
        # With about as many effective columns as rows, many directions have the penalty's
        # curvature alone. Counting it several times over keeps H0 from starving them.
        rows = self.n_rows * float(sketch.mean() ** 2 / ((sketch * sketch).mean() + 1e-300)) * self.outputs
        ridge = T("tau", 4) * l2
        for _ in range(int(T("taus", 4)) if self.smooth else 0):
            if (variance / (variance + ridge + 1e-300)).sum() <= T("frac", 0.25) * rows:
                break
            ridge = 2 * ridge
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
        ridge, least = self._ridge(variance, at.sketch)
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
        size = int(min(T("head", 700), self.data.n_columns, (self.costs.full_pass / 40) ** 0.5))
        cheap = self.costs.gram_row < 8 * self.costs.row and self.outputs == 1
        if not (cheap and size > 20 and self.n_rows > max(20 * model.dimension(None), 8 * self.data.n_columns)):
            return model
        if isinstance(old, Diagonal) and old.head.size and drift(old.head_sketch, at.sketch) < T("hdrift", 0.5):
            kept = ("head", "head_hessian", "head_factor", "head_sketch")
            return replace(model, **{name: getattr(old, name) for name in kept})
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
        return replace(model, head=head, head_hessian=hessian, head_factor=inverse_factor(hessian)[0], head_sketch=at.sketch)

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
        step_cost = self.n_params * (20 + blocks * self.width / 2)
        batch_size = max(n_rows * T("b", 0.05), 200, T("amort", 0.5) * step_cost / self.costs.row) * 2**effort
        steps = int(min(T("steps", 12 if self.smooth else 7), 1 + n_rows / batch_size))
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
