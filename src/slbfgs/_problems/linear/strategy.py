"""The one place where a linear fit's strategy is chosen, from measured properties of its data."""

import math
from collections.abc import Callable
from functools import partial

from slbfgs._data.dataset import ColumnStats
from slbfgs._interface.abilities import HEAVY_LEVERAGE, DualForm
from slbfgs._interface.preconditioner import DenseHessian, Preconditioner
from slbfgs._interface.strategy import Strategy
from slbfgs._problems.linear.costs import EPOCH, NEGLIGIBLE, Costs
from slbfgs._problems.linear.diagonal import CentredDiagonal
from slbfgs._problems.linear.penalty import USUAL_PASSES
from slbfgs._problems.linear.sparse_hessian import SparseHessian
from slbfgs._problems.linear.sparsity import Sparsity
from slbfgs._problems.linear.woodbury import Woodbury
from slbfgs._support.linalg import LARGEST_SHARPENED

# The largest matrix that is factorised. A call to LAPACK cannot be interrupted, and takes a third
# of a second at this size.
_LARGEST_FACTOR = 3000
# A factorisation is bought at once if it costs no more than a diagonal H0 usually takes in all.
# Otherwise it waits until the run has spent a multiple of its cost, so it can never lose much.
_SPENT_OVER_COST = 3
# A softmax's class blocks usually end a fit in about the first of these passes, and gain 20x on the
# months of storms. Ordered classes are coupled strongly, and there a factor gains 2x on abortion.
# It loses 1.2x on flights-classes, whose sampled Hessians are poor.
_BLOCKS_FIRST, _OVER_COST_OF_BLOCKS = 12, 2
# Near a kink few rows curve, which slows a diagonal H0 by about this much.
_KINKED_TIMES = 10
# A run that has taken this many passes is likely to use up its budget, so it buys one at any cost.
_LAST_RESORT = 400
# Below this leverage a few full passes suffice. Large data keeps all light rows for epochs, which
# are as fast there and use every thread. So does a path, which gains 1.4x on imdb-logistic.
_EASY_LEVERAGE = 0.03
# Up to so many rows a column, dual sweeps beat ordinary epochs. They gain 1.5x on light rows, as
# on wordnet-third. Heavy rows slow them unless the columns outnumber the rows, and
# least squares has conjugate gradients.
_LIGHT_ROWS_A_COLUMN, _HEAVY_ROWS_A_COLUMN, _SQUARED_ROWS_A_COLUMN = 2.5, 1.5, 1
# Sweeps need rows that have little in common. If only a few ids tell them apart, conjugate
# gradients gain 2x on wide tables, and up to 6x, as on check_times.
_FEW_IDS = 5.5
_WIDE_ROWS_A_COLUMN = 2  # likewise for a softmax's working sets on dense rows
# On tall text, batches that seem to lag still beat those 2.7x, and end within about so many passes.
_SOFTMAX_BATCHES = 80
# A softmax's sweeps have one thread and no proximal penalty. They pay while their rows cost less
# than the work on whole vectors of an epoch's steps: 2.3x on wordnet-multinomial. A path's good
# starts save more epochs than sweeps, and heeding that gains 1.3x on wordnet in eight classes.
_STEPS_SPARED, _STEPS_SPARED_ON_A_PATH = 12, 5
_MOST_SOFTMAX_LEVERAGE = 300
# A first fit on this share of the rows is within about a pass's worth of progress of the optimum.
_SUBSAMPLE_SHARE = 1 / 16
_LARGE_PASS = 20 * EPOCH  # of about four million entries
_LEAST_WAIT, _MOST_WAIT = 2, 20  # for a barrier, in the cost of its steps
_SMOOTH_EPOCHS = 40  # that all the smooth fits of a loss with a kink take, about
_TALL = 80  # rows a parameter, beyond which few lie near a kink
# An H0 from a sample of rows waits for so many passes, and may cost this share of those taken.
_SAMPLE_AFTER, _SAMPLE_SHARE, _LEAST_SAMPLE = 15, 1 / 8, 256
_ALIKE = 2.3  # the mean eigenvalue from which it gains
_RESIDUAL = 0.2  # as far as a quadratic model of another loss deserves to be solved
# Below this share of the null model's value, most rows have left the bend of the loss, and a long
# step brings others into it. Following the loss itself then halves the passes, and gains 2x on
# weak fits of wordnet and of movie titles. Above it, that would lose 1.3x on ids.
_WELL_FITTED = 1 / 4

# Where a pass costs nothing, coefficients are refined until the factor's own shift is all that is
# left. Elsewhere a pass is spent only on a least-squares fit that has lost half of its digits.
_LAST_DIGITS, _MOST_DIGITS = 1e-11, 1e-6


def choose_strategy(
    costs: Costs,
    stats: ColumnStats,
    dual: DualForm | None,
    *,
    in_memory: bool,
    sparse_optimum: bool,
) -> Strategy:
    """`sparse_optimum`: the loss is convex, and every coefficient has an L1 penalty."""
    kind: type[Preconditioner] = DenseHessian
    if _suits_woodbury(costs, stats):
        kind = Woodbury
    elif _suits_elimination(costs, stats):
        kind = SparseHessian
    fits = kind is not DenseHessian or costs.n_params <= _LARGEST_FACTOR
    after = _affordable_after(costs, stats, kind) if fits else math.inf
    refine_to = _LAST_DIGITS if costs.full_pass <= NEGLIGIBLE else None
    if refine_to is None and costs.spec.loss._quadratic:
        refine_to = _MOST_DIGITS
    residual = (0.0 if costs.spec.loss._quadratic else _RESIDUAL) if costs.solves_newton else None
    strategy = partial(Strategy, kind, after, refine_to=refine_to, newton_residual=residual)
    if _may_walk(costs):
        strategy = partial(strategy, walk_below=_WELL_FITTED * stats.null.value)
    if costs.always_samples:
        return strategy(samples_at_once=True)
    if after > 0 and _suits_barrier(costs, stats):
        strategy = partial(strategy, barrier=True)
    if sparse_optimum and in_memory and _suits_working_sets(costs, after):
        waits = _batches_go_first(costs)
        patience = _SOFTMAX_BATCHES if costs.outputs > 1 else 0
        return strategy(
            solver="working sets", solver_waits=waits, solver_after=patience, samples_at_once=waits
        )
    if after == 0 and kind is not DenseHessian:
        return strategy()
    if after == 0 and costs.hessian_rows(0) is not None:
        return strategy(subsample_rows=_subsample_rows(costs), samples_at_once=True)
    if after == 0:
        constant = costs.spec.loss._quadratic and not costs.may_round(exact=True)
        return strategy(gram_at_once=constant and in_memory)
    sampled = costs.plan(CentredDiagonal, False, 0).steps > 1
    if costs.smooth and dual is not None and _suits_dual(costs, dual):
        return strategy(solver="dual ascent")
    subsample_rows = _subsample_rows(costs) if costs.has_class_blocks else None
    return strategy(samples_at_once=sampled, subsample_rows=subsample_rows)


def _affordable_after(costs: Costs, stats: ColumnStats, kind: type[Preconditioner]) -> float:
    passes = (costs.build(kind, 0) - USUAL_PASSES * NEGLIGIBLE) / costs.full_pass
    l2 = costs.spec.l2[: costs.outputs * len(stats.square)]
    if passes > 1 and costs.has_class_blocks and l2.all():
        return min(_BLOCKS_FIRST + _OVER_COST_OF_BLOCKS * passes, _LAST_RESORT)
    if passes <= 1 or passes <= _passes_saved(costs, stats, kind):
        return 0.0
    if kind is SparseHessian:  # a look then tells its true cost
        passes = costs.likely_elimination.looking / (costs.full_pass + costs.step)
    return _wait(passes)


def eliminate_after(costs: Costs, cost: float | None, planned: float) -> float:
    """The passes before a sparse factor, now that the `planned` ones have led to a look at it."""
    if cost is None:
        return math.inf
    if planned == 0 and cost <= 2 * costs.build(SparseHessian, 0):
        return 0.0
    factors = 1 / 2 if costs.spec.loss._quadratic else 3 / 2  # the look has been paid for
    return _wait(factors * cost / (costs.full_pass + costs.step))


def hessian_must_last(costs: Costs, passes: float) -> bool:
    """Whether a dense one from all rows is so costly that it should serve as a sampled one does.

    That gains 1.5x to 3x on a few thousand rows of pixels; a sparse factor would lose by it. It
    takes up to four times the passes, so it ends while the budget has room for exact steps.
    """
    loss = costs.spec.loss
    if loss._quadratic or loss._kinked or not costs.solves_newton or passes > _LAST_RESORT / 2:
        return False
    step = costs.full_pass + costs.step + EPOCH
    return costs.full_pass > NEGLIGIBLE and costs.dense_factor(costs.n_rows) > 3 * step


def may_sample_rows(costs: Costs) -> bool:
    """For an H0. Without l2 it can reach points whose gap the stopping rule cannot see."""
    penalised = costs.spec.l2[: costs.outputs * costs.data.n_columns].all()
    return bool(costs.solves_newton and penalised)


def row_sample_size(costs: Costs, passes: float) -> int:
    """For a run that has taken so many passes; 0 if it can afford none of any use."""
    if passes < _SAMPLE_AFTER or costs.has_class_blocks:
        return 0
    affordable = costs.row_sample_for(_SAMPLE_SHARE * passes * costs.full_pass)
    size = min(affordable, costs.n_rows / 4, _LARGEST_FACTOR / costs.outputs**0.5)
    return int(size) if size >= _LEAST_SAMPLE else 0


def suits_row_sample(costs: Costs, mean_eigenvalue: Callable[[int], float]) -> bool:
    """That is measured on a given number of rows, and is at most a row's entries.

    Against a diagonal H0, a sample gains 1.5x to 4x on most tree leaves, crossed categories and
    character n-grams. On words and plain ids, where that mean is near 1, it would lose 2x.
    """
    return costs.data.row_entries > _ALIKE and mean_eigenvalue(_LEAST_SAMPLE) > _ALIKE


def barrier_after(costs: Costs, factor: float, free_share: float) -> float:
    """The passes before a barrier, whose every step needs a factor of this cost.

    Other steps slow down as more of the parameters are free, and a barrier's do not, so it then
    comes sooner. On tables with ids it gains over 2x under a faint l1 or loose bounds, and 6x on a
    lasso of Birthdays.
    """
    step = factor + costs.full_pass + 5 * costs.step + EPOCH
    steps = max(1 / (1 / _MOST_WAIT + free_share / _LEAST_WAIT), _LEAST_WAIT)
    return min(steps * step / (costs.full_pass + costs.step), _LAST_RESORT)


def barrier_look_after(costs: Costs, free_share: float) -> float:
    """Likewise before a look at that factor's true cost."""
    likely = costs.likely_elimination
    return barrier_after(costs, min(likely.factor, _SPENT_OVER_COST * likely.looking), free_share)


def central_path_after(costs: Costs, factor: float, *, sparse: bool) -> float:
    """The passes before an interior point method on a loss with a kink, given its factors' cost.

    Smooth fits build several times as many factors, so it comes at once: that gains 4x on tables
    with ids, and on a median of 5,000 x 784 pixels. But their dense ones need only the rows near
    the kink, so on tall data it is a last resort. Small tables take fewer steps in Python: 1.7x.
    """
    if factor == math.inf:
        return math.inf
    cost, one_pass = costs.central_path(factor), costs.full_pass + costs.step
    needs_all_rows = sparse or 1 <= costs.n_rows / costs.n_params <= _TALL
    affordable = factor <= _KINKED_TIMES * USUAL_PASSES * one_pass
    at_once = (needs_all_rows and affordable) or cost <= _SMOOTH_EPOCHS * EPOCH
    return 0.0 if at_once else _wait(cost / one_pass)


def dense_factor_cost(costs: Costs) -> float:
    """From all rows; infinite if it is out of reach."""
    return costs.dense_factor(costs.n_rows) if costs.n_params <= _LARGEST_FACTOR else math.inf


def sparse_factor_cost(costs: Costs, sparsity: Sparsity | None) -> float | None:
    """None if it is out of reach."""
    if sparsity is None or len(sparsity.elimination.core) > _LARGEST_FACTOR:
        return None
    return costs.elimination(sparsity)


def _wait(passes: float) -> float:
    """For work that costs so many."""
    return min(max(_SPENT_OVER_COST * passes, 2 * USUAL_PASSES), _LAST_RESORT)


def _passes_saved(costs: Costs, stats: ColumnStats, kind: type[Preconditioner]) -> float:
    """By a factorisation. The rows' leverage bounds the passes of variance-reduced steps, however
    the columns are correlated. Heeding it gains 2x on fashion-svm, and 2.7x on imdb's thousand most
    frequent words."""
    loss, l2 = costs.spec.loss, costs.spec.l2[:: costs.outputs][: len(stats.square)]
    if loss._kinked:
        return _KINKED_TIMES * USUAL_PASSES
    # Least squares gets more digits from an exact factor. A path would need one for every fit.
    polishes = loss._quadratic and costs.path.fits == 1 and costs.hessian_rows(0) is None
    polishes &= kind is not SparseHessian
    if polishes or not (costs.solves_newton and l2.all() and loss._convex):
        return USUAL_PASSES
    spread = (stats.square - stats.mean**2) / l2
    bound = min(stats.null.curvature * float(spread.sum()) / costs.n_rows / 2 + 1, USUAL_PASSES)
    # Along a path the fits only get harder, and but for least squares each needs several factors.
    return max(bound, costs.path.most_passes / (1 if loss._quadratic else _SPENT_OVER_COST))


def _suits_woodbury(costs: Costs, stats: ColumnStats) -> bool:
    """Against a diagonal H0 it gains 1.9x on fashion-few."""
    few_rows = costs.n_rows <= min(0.7 * costs.width, _LARGEST_FACTOR) and costs.width > 200
    if not (few_rows and costs.outputs == 1 and costs.smooth and costs.sample_limit is None):
        return False
    # The identity loses as many digits as the data's curvature has over the penalty's. Even
    # with one left, it beats a diagonal H0, whose steps leave the span of the rows.
    l2 = costs.spec.l2[: len(stats.square)]
    return bool(l2.all()) and stats.null.curvature * float((stats.square / l2).sum()) < 1e15


def may_eliminate(costs: Costs, stats: ColumnStats) -> bool:
    data, in_memory = costs.data, costs.sample_limit is None
    if costs.outputs > 1 or not in_memory or stats.scaling.column_scale is not None:
        return False
    # Near a kink, rows are merged into their means, which have every level.
    return data.dense_entries < data.n_columns and costs.n_rows == data.n_rows < 2**31


def _suits_elimination(costs: Costs, stats: ColumnStats) -> bool:
    """Against a dense factor or none it gains 2.4x on countrypops. On baseball it gains 9x without
    a penalty, and 13x on a median. Under L1 or bounds it needs a barrier."""
    if not (costs.solves_newton and may_eliminate(costs, stats)):
        return False
    dense = costs.build(DenseHessian, 0) if costs.width <= _LARGEST_FACTOR else math.inf
    # Without a penalty, a narrow dense factor is sharpened to twice the digits.
    sharpened = costs.width <= LARGEST_SHARPENED and not costs.spec.l2[: costs.data.n_columns].all()
    if dense <= EPOCH or sharpened:
        return False
    within_reach = costs.likely_elimination.core <= 2 * _LARGEST_FACTOR  # that guess is often high
    return within_reach and costs.build(SparseHessian, 0) < dense / 1.3


def _may_walk(costs: Costs) -> bool:
    loss = costs.spec.loss
    return costs.solves_newton and costs.outputs == 1 and loss._classifies and not loss._kinked


def _suits_barrier(costs: Costs, stats: ColumnStats) -> bool:
    loss = costs.spec.loss
    return not costs.smooth and loss._convex and not loss._kinked and may_eliminate(costs, stats)


def _suits_dual(costs: Costs, dual: DualForm) -> bool:
    if costs.outputs > 1:
        spared = costs.step * (_STEPS_SPARED if costs.path.fits == 1 else _STEPS_SPARED_ON_A_PATH)
        return 1 + dual.leverage < min(spared / costs.full_pass, _MOST_SOFTMAX_LEVERAGE)
    if costs.distinctive_entries < _FEW_IDS:
        return False
    rows = costs.n_rows / costs.data.n_columns
    if dual.leverage <= HEAVY_LEVERAGE:
        most = _LIGHT_ROWS_A_COLUMN
    else:
        most = _SQUARED_ROWS_A_COLUMN if costs.spec.loss._quadratic else _HEAVY_ROWS_A_COLUMN
    brief = costs.path.fits == 1 and costs.full_pass <= _LARGE_PASS
    easy = _EASY_LEVERAGE if brief else HEAVY_LEVERAGE
    return dual.leverage > easy and rows <= most


def _suits_working_sets(costs: Costs, factorise_after: float) -> bool:
    if costs.n_rows >= 2**31:
        return False
    if costs.outputs > 1:
        wide = costs.n_rows <= _WIDE_ROWS_A_COLUMN * costs.data.n_columns
        return factorise_after > 0 and (wide or not costs.data.dense)
    if factorise_after > 0:
        return True
    data = costs.data
    if costs.spec.loss._quadratic:
        return False
    # Any other loss needs several Hessians, and a path one for each fit. Sparing them gains 2x to
    # 19x on a lasso of 5,000 x 784 pixels, and 5x on a path of 6,000 x 500.
    if costs.path.fits > 1 and data.dense_entries == data.n_columns:
        return costs.build(DenseHessian, 0) > costs.full_pass / 2 + NEGLIGIBLE
    return costs.build(DenseHessian, 0) > 3 * costs.full_pass + 5 * EPOCH


def _batches_go_first(costs: Costs) -> bool:
    """In tall sparse data a few columns hold most entries, so a working set is a copy of most of X.

    Ordinary epochs need none. They gain 1.8x on insteval-lasso, whose rows are two ids, and 2x
    on a path of flights' ids once its fits are slow. Elsewhere, unless X is large, working sets
    gain up to 4x, as on 10,000 rows of wordnet.
    """
    if costs.data.dense or not costs.rows_outweigh_steps:
        return False
    if costs.outputs > 1:
        return True
    if costs.path.fits > 1:
        return costs.path.has_been_slow
    few_ids = costs.reading_beats_drawing and costs.data.coded_entries > 0
    return few_ids or costs.full_pass > _LARGE_PASS


def _subsample_rows(costs: Costs) -> int | None:
    """Enough to fit every column, and few enough to save several full passes."""
    size = int(max(_SUBSAMPLE_SHARE * costs.n_rows, 30 * costs.width, 2000))
    size = min(size, costs.sample_limit or size)
    worthwhile = costs.full_pass >= 5 * EPOCH and 10 * costs.width < size <= costs.n_rows / 5
    return size if worthwhile else None
