"""What the parts of a linear fit cost, and the sizes of samples and batches that follow.

Costs are estimated from the shape of the data, never from a clock, so that a run can be repeated
bit for bit. They are rough nanoseconds on one core; only their ratios matter.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from slbfgs._data.dataset import Dataset
from slbfgs._data.term import ModelSpec
from slbfgs._interface.preconditioner import DenseHessian, Preconditioner
from slbfgs._interface.strategy import SECANT_INTERVAL, EpochPlan, secant_plan
from slbfgs._problems.linear.penalty import ALONE, OnPath
from slbfgs._problems.linear.sparse_hessian import SparseHessian
from slbfgs._problems.linear.sparsity import Sparsity, rare_share
from slbfgs._problems.linear.woodbury import Woodbury
from slbfgs._support.records import record

# What an epoch costs in Python, whatever its rows. Work that saves one may cost as much: heeding
# that gains 1.3x on stackoverflow. Work far below it is lost in it.
EPOCH = 1e6
NEGLIGIBLE = EPOCH / 5
# Drawing a row for a batch, and fetching it out of order.
_DRAW = 40
# The same for a Hessian, whose repeats are merged. Counting it gains 1.4x on jester-narrow.
_GRAM_DRAW = 200
# A sampled Hessian with fewer rows a column is too noisy to step by.
_ROWS_A_COLUMN = 8
# A larger sample may cost its factor and a pass, or this share of those that the run has taken.
_GRAM_SHARE = 1 / 30
# An exact Hessian ends a quadratic problem, which would take about so many passes otherwise.
_QUADRATIC_PASSES = 10
# Under a factorised H0 an epoch divides the gap by about its rows a column, whatever N is. So it
# takes a few long steps, on a small share of the rows but enough of them a column.
_STEPS, _STEP_SIZE, _EPOCH_SHARE, _EPOCH_ROWS_A_COLUMN = 8, 0.7, 0.15, 40
# Under a rough H0 conditioning matters more than noise, so there are more and smaller batches.
# Active sets change only between epochs, so with constraints these are shorter.
_ROUGH_BATCHES, _ROUGH_STEPS, _CONSTRAINED_STEPS = 20, 12, 7
# A batch that costs many times as much as its step is split, into so many at most, of so many rows
# at least. That gains 1.7x on fashion-multinomial.
_BATCH_OVER_STEP, _MOST_SPLIT, _LEAST_SPLIT_ROWS = 6, 16, 100
# Batches need a pass to cost as much as so many steps' work on whole vectors. Conjugate gradients
# are harder to beat: heeding that gains 1.5x on 25,000 flights' ids.
_STEPS_A_PASS, _STEPS_A_SOLVED_PASS = 4, 8
# From this width on, a Gram matrix in float32 repays its conversion: 1.4x on a ridge of
# 20,000 x 400 pixels.
_LEAST_ROUNDED = 192
# A start from the span of a path's solutions spares up to a third of a fit that costs a row this
# much. On flights-onehot, whose fits cost less, it loses.
_SPAN_WORTHY = 400
_CENTRAL_STEPS, _KINKED_TERM = 20, 25  # the second is a row's own work in each step
_LEAST_HEAD, _MOST_IN_BLOCKS = 20, 3000**2  # columns, and entries


def _factor_cost(size: float) -> float:
    return size**3 / 15 + 20 * size**2


@record
class LikelyElimination:
    """As the columns' statistics alone suggest."""

    core: int
    looking: float  # the cost of finding the `Sparsity`
    factor: float


class Costs:
    def __init__(
        self,
        data: Dataset,
        spec: ModelSpec,
        n_rows: int,
        sample_limit: int | None,
        *,
        smooth: bool,
        always_samples: bool,
        path: OnPath = ALONE,
    ):
        self.data, self.spec, self.smooth, self.path = data, spec, smooth, path
        self.n_rows, self.sample_limit, self.always_samples = n_rows, sample_limit, always_samples
        self.outputs, self.width = spec.outputs, data.n_columns + spec.intercept
        self.n_params = self.width * self.outputs
        dense, coded = data.dense_entries, data.coded_entries
        sparse = data.row_entries - dense - coded
        # The kernels write long sparse rows out in full for Gram matrices, and for a softmax.
        self._long_rows = 5 * sparse > data.n_columns
        sparse_row = min(5.0 * sparse, 1.2 * self.width + sparse if self.outputs > 1 else np.inf)
        row_products = (1.2 * dense + 3.0 * coded + sparse_row) * (1 + (self.outputs - 1) / 6)
        self.row = row_products + 15 * self.outputs
        self.full_pass = n_rows * self.row
        self._rows_for_an_epoch = EPOCH / (self.row + _DRAW)  # drawn ones that cost as much
        self.step = 20 * self.n_params  # the work on whole vectors
        # A quadratic loss has one Gram matrix for a whole path.
        self._sharing = path.fits if spec.loss._quadratic else 1
        self._n_grams = max(1, self.outputs * (self.outputs - 1) // 2)  # one a pair of classes
        self._rounds = dense == data.n_columns >= _LEAST_ROUNDED and self.outputs == 1
        self._rounds &= sample_limit is None and self._sharing == 1 and not spec.loss._kinked
        self._gram_row = (
            (0.011 if self._rounds else 0.035) * dense**2
            + coded * (coded + dense / 2)
            + min(2.5 * sparse**2, 0.04 * self.width**2 + 2 * self.width)
        )
        self._gram_row += 1.5 * data.row_entries + 10

    def build(self, kind: type[Preconditioner], sample_level: int) -> float:
        """Of a factorised preconditioner."""
        if kind is Woodbury:  # the products of rows are formed once, for several factorisations
            entries = self.data.row_entries
            products = self.n_rows**2 * (0.08 * entries if self.data.dense else 20 + entries)
            return _factor_cost(self.n_rows) + products / 3
        if kind is SparseHessian:
            return self.likely_elimination.looking + self.likely_elimination.factor
        return self.dense_factor(self.hessian_rows(sample_level) or self.n_rows)

    def dense_factor(self, rows: int) -> float:
        grams = self._n_grams * (rows * self._gram_row + 6 * self.width**2)
        return grams / self._sharing + _factor_cost(self.n_params)

    @property
    def distinctive_entries(self) -> float:
        """Of a row, at least: those in columns that few other rows have."""
        shares = self.data.stats.shares
        return float(shares @ (shares <= 1 / 8))

    @cached_property
    def likely_elimination(self) -> LikelyElimination:
        """Columns of a single row join no others that it does not. The rarest beyond those, up to
        one a row, seldom meet. Further ones meet ever more."""
        shares = self.data.stats.rising_shares
        rare = shares[: shares.searchsorted(rare_share(self.data.stats), "right")]
        single = int(rare.searchsorted(1.01 / self.n_rows))
        core = self.width - single - int(rare[single:].cumsum().searchsorted(1.01))
        a_row = float(rare.sum())
        row = 20 + 5 * self.data.row_entries + 20 * a_row + 250 * max(a_row - 1, 0) ** 3
        looking = (self.n_rows * row + 100 * self.width) / self.path.fits
        return LikelyElimination(core, looking, self._elimination(a_row * self.n_rows, core, 0))

    @cached_property
    def _row_product(self) -> float:
        """Of each entry of X X'."""
        if self.data.dense:
            return 0.035 * self.width
        return float(np.minimum(2.5 * self.data.stats.shares**2, 0.035).sum())

    def row_sample_for(self, cost: float) -> float:
        """The rows for each output whose products and factors cost so much, and are then applied
        in less than a pass."""
        size, each = 1000.0, cost / self.outputs
        for _ in range(3):
            size = (each / (_factor_cost(size) / size**2 + self._row_product)) ** 0.5
        return min(size, (self.full_pass / self.outputs) ** 0.5)

    def elimination(self, sparsity: Sparsity) -> float:
        core = len(sparsity.elimination.core)
        updates = float(np.minimum(sparsity.elimination.reaches**2 / 2, core**2 / 30).sum())
        return self._elimination(sparsity.rare_entries, core, updates)

    def _elimination(self, rare_entries: float, core: int, updates: float) -> float:
        gram = self.n_rows * self._gram_row + rare_entries * (30 + 8 * self.data.row_entries)
        return gram / self._sharing + 300 * self.width + 3 * updates + _factor_cost(core)

    def central_path(self, factor: float) -> float:
        """Of an interior point method on a loss with a kink, given the cost of one factor."""
        return _CENTRAL_STEPS * (factor + 2 * self.full_pass + _KINKED_TERM * self.n_rows)

    @property
    def sweep(self) -> float:
        """Of the dual, on one thread and with the rows out of order."""
        return self.n_rows * (self.row + 2 * _DRAW)

    @property
    def solves_newton(self) -> bool:
        """Whether an epoch without batches goes by conjugate gradients, unless H0 is exact."""
        return self.smooth and self.sample_limit is None and not self.always_samples

    @property
    def rows_outweigh_steps(self) -> bool:
        """Whether an epoch's batches cost more than its steps' work on whole vectors."""
        return self.full_pass > _CONSTRAINED_STEPS * self.step

    @property
    def reading_beats_drawing(self) -> bool:
        return self.row < _DRAW

    @property
    def span_repays(self) -> bool:
        return self.path.most_passes * self.row >= _SPAN_WORTHY

    def cheap(self, kind: type[Preconditioner], sample_level: int) -> bool:
        """Whether a new one for every epoch costs little."""
        return self.build(kind, sample_level) <= 0.5 * self.full_pass + EPOCH

    def hessian_rows(self, sample_level: int) -> int | None:
        """Rows for a Gram matrix; None for all."""
        passes = self._n_grams * self._gram_row / self.row
        affordable = (0.2 * self.full_pass + NEGLIGIBLE) / (passes * self.row + _GRAM_DRAW)
        size = int(max(_ROWS_A_COLUMN * self.width, 1000, affordable) * 3**sample_level)
        # By all rows, against a sample: some epochs and factors. That gains 3.9x on 600 of
        # flights' levels, of which a sample misses the rare ones.
        # A squared hinge's exact steps end once they have the right rows: 1.6x on STAR.
        epochs = 2.5 if self.spec.loss._curvature_jumps else 0.5
        saved = 0.0 if self.sample_limit else epochs * EPOCH + _factor_cost(self.n_params)
        if self.spec.loss._quadratic and not self.always_samples:
            sample = min(size, self.n_rows) * passes * self.row
            saved += sample + (_QUADRATIC_PASSES * self.full_pass + 5 * EPOCH) * self._sharing
        if passes * self.full_pass <= saved:
            return None
        if self.sample_limit and size > self.sample_limit:
            enough = self.sample_limit >= _ROWS_A_COLUMN * self.width * 3**sample_level
            return self.sample_limit if enough else None
        return size if size < self.n_rows / 2 else None

    def affordable_level(self, sample_level: int, passes: float) -> int:
        """For a Hessian, in a run that has taken so many passes.

        Conjugate gradients make up for a small sample at less cost than a large one has. That gains
        3.9x on 300 of fashion's raw pixels, and 2x to 4x on softmaxes with over a dozen classes.
        """
        if not self.solves_newton or self.spec.loss._quadratic:
            return sample_level
        allowed = max(1, passes * _GRAM_SHARE) * self.full_pass + EPOCH
        allowed += _factor_cost(self.n_params)  # 1.8x on a weak softmax of 100 components
        most_rows = allowed / (self._n_grams * self._gram_row)
        while sample_level and (self.hessian_rows(sample_level) or self.n_rows) > most_rows:
            sample_level -= 1
        return sample_level

    def may_round(self, *, exact: bool) -> bool:
        """Where the curvature varies, an exact Hessian is wanted for its last digits."""
        return self._rounds and (not exact or self.spec.loss._quadratic)

    @cached_property
    def one_output(self) -> "Costs":
        """Of a model of one of its margins."""
        spec = replace(self.spec, outputs=1)
        return Costs(self.data, spec, self.n_rows, None, smooth=True, always_samples=False)

    @cached_property
    def head_size(self) -> int:
        """Frequent columns spoil the conditioning. Sparse ones' blocks may cost half a batch."""
        columns, outputs = self.data.n_columns, self.outputs
        if self.sample_limit or (outputs > 1 and not self.smooth):
            return 0
        affordable = int((self.full_pass / outputs / 40) ** 0.5)
        whole = outputs > 1 and outputs * columns**2 <= _MOST_IN_BLOCKS
        if whole and (self.data.dense or self._long_rows or columns <= affordable):
            return columns
        size = min(700, columns, affordable)
        costly = outputs == 1 and self._gram_row > 13 * self.row  # a softmax's wait their turn
        return 0 if costly or self.data.dense_entries == columns or size < _LEAST_HEAD else size

    @property
    def has_class_blocks(self) -> bool:
        """Whether a softmax's head has all the columns."""
        return self.outputs > 1 and self.head_size == self.data.n_columns

    def head_passes(self) -> float:
        """The passes that a run spends before it buys a softmax's blocks."""
        if self.outputs == 1:
            return 0.0
        if not self.has_class_blocks:
            return self.outputs * self.n_rows * self._gram_row / self.full_pass
        return self.outputs * self.one_output.build(DenseHessian, 0) / self.full_pass

    def plan(
        self, kind: type[Preconditioner], exact: bool, sample_level: int, blocks: bool = False
    ) -> EpochPlan:
        """With `blocks`, a softmax's H0 is too costly, and too good, for many small steps."""
        n_rows = self.sample_limit or self.n_rows
        if kind.rough and self.always_samples:
            return secant_plan(n_rows, sample_level)
        if kind.rough:
            return self._rough_plan(sample_level, blocks)
        rows = _EPOCH_SHARE * n_rows + self._rows_for_an_epoch
        rows = max(rows, _EPOCH_ROWS_A_COLUMN * self.width) * 2**sample_level
        batch_size = int(min(rows, n_rows) / _STEPS)
        newton_is_faster = exact or batch_size < 2 * self.width
        if (newton_is_faster and not self.always_samples) or not batch_size or sample_level > 3:
            return EpochPlan()
        return EpochPlan(_STEPS, batch_size, secant_interval=SECANT_INTERVAL, step_size=_STEP_SIZE)

    def _rough_plan(self, sample_level: int, blocks: bool) -> EpochPlan:
        n_rows = self.sample_limit or self.n_rows
        if self.sample_limit and n_rows < 5 * self.n_params:  # the sample would be overfitted
            return EpochPlan()
        # On least squares, conjugate gradients gain up to 4x over batches, as on word counts.
        if self.solves_newton and (self.spec.loss._quadratic or self.reading_beats_drawing):
            return EpochPlan()
        if blocks and self.full_pass < EPOCH:  # 1.5x on scikit-learn's digits
            return EpochPlan()
        # Rows that cost less to read than to draw repay sampling only where they are plentiful.
        scarce = self.reading_beats_drawing and n_rows < 30 * self.n_params
        least_steps = _STEPS_A_SOLVED_PASS if self.solves_newton else _STEPS_A_PASS
        if scarce or self.row * n_rows < least_steps * self.step:
            return EpochPlan()
        # A batch must be worth the work that a step does on whole vectors.
        usual = max(n_rows / _ROUGH_BATCHES, 200, 0.5 * self.step / self.row)
        enough = max(_BATCH_OVER_STEP * self.step / self.row, _LEAST_SPLIT_ROWS)
        split = 1 if blocks else max(min(usual / enough, _MOST_SPLIT), 1)
        batch_size = usual / split * 2**sample_level
        steps = split * (_ROUGH_STEPS if self.smooth else _CONSTRAINED_STEPS)
        if 3 * batch_size > n_rows:
            return EpochPlan()
        steps = int(min(steps, 1 + (n_rows + self._rows_for_an_epoch) / batch_size))
        return EpochPlan(steps, int(batch_size), step_size=0.5, tail=0.3)
