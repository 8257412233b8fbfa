"""Which H0 a linear model gets, how many rows go into it, and how its epochs are shaped.

The choices rest on costs estimated from the shape of the data, never on a clock, so that a run
can be repeated bit for bit. Costs are rough nanoseconds on one core; only their ratios matter.
"""

from functools import cached_property

from ._budget import Budget
from ._data import Data, Survey
from ._models import ClassBlocks, Dense, Diagonal, Model
from ._objective import Plan
from ._row_space import Wide
from ._source import Form

# The largest matrix that is factorised. A call to LAPACK cannot be interrupted, and takes a third
# of a second at this size.
_LARGEST_FACTOR = 3000
# Work below this is lost in the fixed cost of an epoch.
_NEGLIGIBLE = 2e5
# Drawing a row for a batch, and fetching it out of order.
_DRAW = 40
# A sampled Hessian with fewer rows a column is too noisy to step by.
_ROWS_A_COLUMN = 8


def _factor_cost(size: int) -> float:
    return size**3 / 15 + 20 * size**2


class Strategy:
    def __init__(
        self,
        data: Data,
        survey: Survey,
        form: Form,
        n_rows: int,
        sample_limit: int | None,
        budget: Budget,
        smooth: bool,
    ):
        self.data, self.survey, self.form, self.budget, self.smooth = (
            data,
            survey,
            form,
            budget,
            smooth,
        )
        self.n_rows, self.sample_limit = n_rows, sample_limit
        self.outputs, self.width = form.outputs, data.n_columns + form.intercept
        self.n_params = self.width * self.outputs
        self.constant = form.loss.kind == "squared"  # its curvature
        entries = data.row_entries
        self._row = (1.2 if data.dense else 5.0) * entries * (
            1 + (self.outputs - 1) / 6
        ) + 15 * self.outputs
        self._pass = n_rows * self._row
        self._step = 20 * self.n_params  # the work on whole vectors
        self.few_rows = self._step > self._pass / 4  # so few that a batch would not repay a step
        self._gram_row = entries * entries * (0.035 if data.dense else 1.5) + 1.5 * entries + 10

    def kind(self, old: Model | None) -> type[Model]:
        """The best model that the run can afford: at once, or once it has spent as much without."""
        if old is not None and not old.rough:
            return type(old)
        allowance = max(25, self.budget.passes / 3) * self._pass + 25 * _NEGLIGIBLE
        for kind, cost in self._candidates:
            if cost <= allowance or isinstance(old, kind):
                return kind
        return Diagonal

    def cheap(self, kind: type[Model], effort: int) -> bool:
        """Whether a new one for every epoch costs little."""
        return self._cost(kind, effort) <= 0.5 * self._pass + 5 * _NEGLIGIBLE

    def sample_size(self, kind: type[Model], effort: int) -> int | None:
        """Rows for a Gram matrix; None for all."""
        passes = self._n_grams(kind) * self._gram_row / self._row
        if self.constant and passes <= 8:  # one exact Hessian ends a quadratic problem
            return None
        affordable = (0.2 * self._pass + _NEGLIGIBLE) / (passes * self._row)
        size = int(max(_ROWS_A_COLUMN * self.width, 1000, affordable) * 3**effort)
        if self.sample_limit and size > self.sample_limit:
            enough = self.sample_limit >= _ROWS_A_COLUMN * self.width * 3**effort
            return self.sample_limit if enough else None
        return size if size < self.n_rows / 2 else None

    def head_size(self, dimension: float) -> int:
        """With rows to spare, conditioning is what slows a fit, and frequent columns cause it."""
        plenty = self.n_rows > max(20 * dimension, 8 * self.data.n_columns)
        if not plenty or self._gram_row > 8 * self._row or self.outputs > 1:
            return 0
        return int(min(700, self.data.n_columns, (self._pass / 40) ** 0.5))

    def plan(self, model: Model, effort: int) -> Plan:
        if model.rough:
            return self._rough_plan(effort, isinstance(model, ClassBlocks))
        # An epoch divides the gap by about its rows a column, whatever N is.
        n_rows = self.sample_limit or self.n_rows
        batch_size = int(min(max(0.15 * n_rows, 40 * self.width) * 2**effort, n_rows) / 8)
        if model.exact or batch_size < 2 * self.width or effort > 3:
            return Plan()
        return Plan(8, batch_size, step_size=0.7)

    def samples(self) -> bool:
        """Whether the first epoch will sample rows."""
        kind = self.kind(None)
        if kind is Diagonal:
            return self._rough_plan(0, False).steps > 1
        return kind is not Wide and self.sample_size(kind, 0) is not None

    def subsample_size(self) -> int | None:
        """Rows for a first, rough fit, where that saves several full passes."""
        if (
            self._pass < 10 * _NEGLIGIBLE
            or self.kind(None) is not Dense
            or not self.sample_size(Dense, 0)
        ):
            return None
        size = int(max(self.n_rows / 16, 30 * self.width, 2000))
        size = min(size, self.sample_limit or size)
        return size if 10 * self.width < size <= self.n_rows / 5 else None

    def _rough_plan(self, effort: int, blocks: bool) -> Plan:
        n_rows = self.sample_limit or self.n_rows
        if self.sample_limit and n_rows < 5 * self.n_params:  # the sample would be overfitted
            return Plan()
        # A batch must be worth the work that a step does on whole vectors.
        step_cost = self._step + blocks * self.n_params * self.width / 2
        # Rows that cost less to read than to draw repay sampling only where they are plentiful,
        # and once full passes have failed to finish the work.
        cheap_rows = self._row < _DRAW and (n_rows < 30 * self.n_params or self._early())
        if cheap_rows or step_cost > self._row * n_rows / 4:
            return Plan()
        batch_size = max(n_rows / 20, 200, 0.5 * step_cost / self._row) * 2**effort
        # Faces change only between epochs, so with corners these are shorter.
        steps = int(min(12 if self.smooth else 7, 1 + n_rows / batch_size))
        return Plan(steps, int(batch_size), step_size=0.5, tail=0.3) if steps > 3 else Plan()

    def _early(self) -> bool:
        return self.sample_limit is None and self.budget.passes < 20

    @cached_property
    def _candidates(self) -> list[tuple[type[Model], float]]:
        kinds: list[type[Model]] = []
        if self._wide():
            kinds.append(Wide)
        elif self.n_params <= _LARGEST_FACTOR:
            kinds.append(Dense)
        if self.outputs > 1 and self.outputs * self.width**2 <= 2 * _LARGEST_FACTOR**2:
            kinds.append(ClassBlocks)
        return [(kind, self._cost(kind, 0)) for kind in kinds]

    def _wide(self) -> bool:
        few_rows = self.n_rows <= min(0.7 * self.width, _LARGEST_FACTOR) and self.width > 200
        if not (few_rows and self.outputs == 1 and self.smooth and self.sample_limit is None):
            return False
        # Woodbury's identity loses as many digits as the data's curvature has over the penalty's.
        l2 = self.form.l2[: self.data.n_columns]
        return (
            bool(l2.all())
            and self.survey.null.curvature * float((self.survey.square / l2).sum()) < 1e11
        )

    def _n_grams(self, kind: type[Model]) -> int:
        return max(1, self.outputs * (self.outputs - 1) // 2) if kind is Dense else self.outputs

    def _cost(self, kind: type[Model], effort: int) -> float:
        if kind is Wide:  # the products of rows are formed once, for several factorisations
            entries = self.data.row_entries
            products = self.n_rows**2 * (0.08 * entries if self.data.dense else 20 + entries)
            return _factor_cost(self.n_rows) + products / 3
        rows = self.sample_size(kind, effort) or self.n_rows
        grams = self._n_grams(kind) * (rows * self._gram_row + 6 * self.width**2)
        return grams + (
            _factor_cost(self.n_params)
            if kind is Dense
            else self.outputs * _factor_cost(self.width)
        )
