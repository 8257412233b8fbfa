"""Every kernel against NumPy, over every storage kind."""

import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from helpers import STORAGES, stored
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import LOSSES, Linear, pointwise, random_data
from scipy.special import softmax

from slbfgs._data.matrix import as_matrix, kernel_rows
from slbfgs._interface.budget import Budget
from slbfgs._interface.objective import PassRequest
from slbfgs._kernels import kernel as kernels
from slbfgs._kernels import sampling
from slbfgs._kernels.objectives.linear import LinearKernel
from slbfgs._kernels.objectives.odds import class_curvatures, hessian_from_pairs, row_curvatures
from slbfgs._kernels.rows.indices import inspect_columns
from slbfgs._kernels.rows.rows import RoundedRows
from slbfgs._kernels.rows.sparse import SparseRows
from slbfgs.losses import Tweedie


def close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("storage", STORAGES, ids=str)
@pytest.mark.parametrize("loss", [*LOSSES, Tweedie(3), Tweedie(-1)], ids=str)
@pytest.mark.parametrize(("threads", "d"), [(1, 19), (3, 19), (2, 45)])
def test_passes_and_batches(storage, loss, threads, d, monkeypatch):
    monkeypatch.setattr("slbfgs._problems.linear.objective.useful_threads", lambda count, _: count)
    rng = np.random.default_rng(0)
    X, y = random_data(loss, 4099, d, density=0.6)
    offset = rng.normal(size=(len(y), 3) if loss == "multinomial" else len(y)) / 4
    weight = rng.integers(1, 4, len(y))
    reference = Linear(stored(X, *storage), y, loss, rng.random(d), 0, threads > 1, weight, offset)
    objective = reference.problem()._open(threads, Budget(len(y)), published=True)
    assert objective.n_threads == threads
    x, v, at = rng.normal(size=(3, reference.size)) / 8
    rows = rng.integers(len(y), size=3001)

    anchor = objective.full_pass(at, PassRequest())
    close(anchor.value, reference.value(at))
    close(anchor.gradient, reference.gradient(at))
    close(objective.true_hessp(x, v), reference.hessp(x, v))
    plain = objective.batch_kernel(None)
    close(plain.batch_gradient(x, len(y), rows), reference.gradient(x, rows))
    close(plain.batch_hessp(x, v, len(y), rows), reference.hessp(x, v, rows))
    reduced = objective.batch_kernel(anchor, frozen=True)
    factors = np.full(len(rows), len(y) / len(rows))
    difference = reference.gradient(x, rows) - reference.gradient(at, rows)
    close(reduced.batch_gradient(x, 1, rows, factors), difference)
    close(reduced.batch_hessp(x, v, 1, rows, factors), reference.hessp(at, v, rows))
    value, slope = objective.line(anchor, objective.full_pass(x, PassRequest()))(0.3)
    close(value, reference.value(at + 0.3 * (x - at)))
    close(slope, reference.gradient(at + 0.3 * (x - at)) @ (x - at))
    if reference.outputs == 1:
        check_walk(objective.walk(anchor), reference, at, [x, v])


def check_walk(walk, reference, at, directions):
    for direction in directions:
        close(walk.aim(direction), direction @ reference.hessp(at, direction))
        walk.look(1.0)
        at = at + 0.2 * direction
        gradient, bend = reference.gradient(at), direction @ reference.hessp(at, direction)
        close(walk.look(0.2), [reference.value(at), gradient @ direction, bend])
        close(walk.go(), gradient)


@pytest.mark.parametrize("storage", STORAGES, ids=str)
@pytest.mark.parametrize("d", [1, 3, 8, 13, 70, 260])
def test_shifted_moments_norms_and_grams(storage, d):
    rng = np.random.default_rng(d)
    X, y = random_data("squared", 531, d, density=0.7)
    X[:, 0] = 5 + rng.random(len(X))
    X, shift = stored(X, *storage), np.eye(d)[0] * 5.5
    A = Linear(X, y).A - np.r_[shift, 0]
    weight, metric, x = rng.random(len(y)), rng.random(d), rng.normal(size=d + 1)
    rows = kernel_rows(as_matrix(X), shift)
    kernel = LinearKernel(rows, "squared", 0, 1, True, y, weight, None, np.zeros(d + 1), 2)
    per_row, norms = np.empty((3, len(y))), np.empty(len(y))

    _, sums = kernel.full_pass(x, per_row, 0, True, metric, norms)
    close(per_row, [A @ x, weight * (A @ x - y), weight])
    close(sums, np.r_[per_row[1] @ A, weight @ A[:, :d], weight @ A**2])
    close(norms, A[:, :d] ** 2 @ metric)
    close(kernel.gram(None, weight), (A.T * weight) @ A)
    for offset, share in ((None, weight), (weight, 0.5)):
        fused = LinearKernel(rows, "squared", 0, 1, True, y, share, offset, np.zeros(d + 1), 2)
        residual = 0.3 - y + (0 if offset is None else offset)
        value, gradient, gram = fused.null_pass_and_gram(np.r_[np.zeros(d), 0.3])
        close(value, share * residual @ residual / 2)
        close(gradient, share * residual @ A)
        close(gram, (A.T * share) @ A)
    picked = np.arange(0, len(y), 3)
    close(kernel.gram(picked, weight[picked]), (A[picked].T * weight[picked]) @ A[picked])
    if storage[0] == "csr":
        some = np.arange(0, d, 2)
        rows = SparseRows(as_matrix(X), shift, some)
        kernel = LinearKernel(rows, "squared", 0, 1, True, y, weight, None, np.zeros(d + 1), 2)
        close(kernel.gram(None, weight), (A[:, [*some, d]].T * weight) @ A[:, [*some, d]])


@given(st.integers(0, 2**32), st.sampled_from(["f4", "f8"]), st.integers(1, 90), st.booleans())
def test_grams_of_sparse_rows_of_which_some_blocks_are_nearly_full(seed, dtype, d, some_columns):
    rng, n = np.random.default_rng(seed), 700
    density = rng.choice([0.02, 0.2, 1], 5).repeat(n // 5)
    X = (rng.normal(size=(n, d)) * (rng.random((n, d)) < density[:, None])).astype(dtype)
    X[:, 0], shift = 1 + rng.random(n), 1.5 * (np.arange(d) == 0)
    only = rng.permutation(d)[: rng.integers(1, d + 1)] if some_columns else None
    A = np.c_[(X - shift)[:, slice(None) if only is None else only], np.ones(n)]
    rows, factors = kernel_rows(as_matrix(scipy.sparse.csr_array(X)), shift, only), rng.random(n)
    factors[rng.random(n) < rng.choice([0, 0.7])] = 0
    kernel = LinearKernel(rows, "squared", 0, 1, True, factors, factors, None, np.zeros(d + 1), 2)
    close(kernel.gram(None, factors), (A.T * factors) @ A)
    picked = rng.integers(n, size=300)
    close(kernel.gram(picked, factors[picked]), (A[picked].T * factors[picked]) @ A[picked])


@given(st.integers(0, 2**32), st.sampled_from(["f4", "f8"]), st.integers(1, 210), st.booleans())
def test_dense_grams_of_any_width_in_both_precisions(seed, dtype, d, shifted):
    rng = np.random.default_rng(seed)
    n, sizes = rng.integers(1, 700), 10 ** rng.uniform(-9, 9, d + 1)
    X = (rng.normal(size=(n, d)) * sizes[:d]).astype(dtype)
    shift = sizes[:d] if shifted else None
    A = np.column_stack([X - (sizes[:d] if shifted else np.zeros(d)), np.ones(n)])
    some, factors = rng.integers(n, size=n), rng.random(n) / n
    sizes[d] = 1
    for rows, error in (
        (kernel_rows(X, shift), 1e-13),
        (RoundedRows(X, shift, None, 1 / sizes), 1e-5),
    ):
        kernel = LinearKernel(rows, "squared", 0, 1, True, A[:, d].copy(), 1.0, None, sizes, 2)
        for chosen, B in ((None, A), (some, A[some])):
            difference = kernel.gram(chosen, factors) - (B.T * factors) @ B
            assert abs(difference / sizes / sizes[:, None]).max() < error


@pytest.mark.parametrize("d", [2, 8, 50, 64, 131])
@pytest.mark.parametrize(("mean", "spread"), [(3, 1), (2**22, 1), (7, 0)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_shifts_keep_precision(d, mean, spread, dtype):
    rng = np.random.default_rng(d)
    X, y = random_data("squared", 2051, d)
    X[:, -1] = mean + spread * X[:, -1]
    X, shift = X.astype(dtype), np.r_[rng.normal(size=d - 1), mean]
    A, x = np.column_stack([X - shift, np.ones(len(y))]), rng.normal(size=d + 1)
    rows = kernel_rows(X, shift)
    kernel = LinearKernel(rows, "squared", 0, 1, True, y, 1.0, None, np.zeros(d + 1), 2)
    per_row = np.empty((3, len(y)))
    _, sums = kernel.full_pass(x, per_row, 0, False, None, None)
    assert_allclose(per_row[0], A @ x, rtol=0, atol=1e-12)
    assert_allclose(sums, (A @ x - y) @ A, rtol=1e-11)


@pytest.mark.parametrize("storage", STORAGES[:3], ids=str)
def test_softmax_hessians(storage):
    X, y = random_data("multinomial", 400, 70, density=0.95)
    reference = Linear(stored(X, *storage), y, "multinomial", sample_weight=np.arange(400))
    objective = reference.problem()._open(2, Budget(400), published=True)
    x = np.random.default_rng(0).normal(size=reference.size) / 9
    at = objective.full_pass(x, PassRequest(moments=True)).detail
    hessian = reference.hessian(x)
    close(at.sums[-reference.size :], hessian.diagonal())
    close(-objective.term.grams(at, None, 0)[1], hessian[0::3, 2::3])
    close(objective.term.intercept_hessian(at), hessian[-3:, -3:])


@pytest.mark.parametrize("density", [0.05, 0.15, 0.3, 1])
@given(seed=st.integers(0, 2**32), d=st.integers(1, 400), classes=st.sampled_from([2, 3, 9, 30]))
def test_a_softmax_on_sparse_rows_of_any_length(density, seed, d, classes):
    rng, n = np.random.default_rng(seed), 230
    X = rng.normal(size=(n, d)) * (rng.random((n, d)) < density * rng.uniform(0, 2, (n, 1)))
    X, y = scipy.sparse.csr_array(X.astype(rng.choice(["f4", "f8"]))), np.arange(n) % classes
    reference = Linear(X, y, "multinomial", sample_weight=1 + np.arange(n) % 3)
    objective = reference.problem()._open(2, Budget(n), published=True)
    (x, v), rows = rng.normal(size=(2, reference.size)) / 9, rng.integers(n, size=150)
    anchor = objective.full_pass(x, PassRequest(moments=True))
    odds = softmax(reference.A @ x.reshape(-1, classes), axis=1)
    diagonal = (reference.A**2).T * reference.share @ (odds * (1 - odds))
    close(anchor.gradient, reference.gradient(x))
    close(anchor.detail.sums[-len(x) :], diagonal.ravel())
    close(objective.hessp(anchor, v), reference.hessp(x, v))
    close(objective.batch_kernel(None).batch_gradient(x, n, rows), reference.gradient(x, rows))


@pytest.mark.parametrize("damping", [1.0, 1e-3])
def test_a_damped_softmax_curves_towards_its_labels_and_keeps_its_slopes(damping):
    X, y = random_data("multinomial", 200, 4)
    reference = Linear(X, y, "multinomial", sample_weight=1 + np.arange(200) % 3)
    objective = reference.problem()._open(2, Budget(200), published=True)
    x, v = 5 * np.random.default_rng(0).normal(size=(2, reference.size))
    anchor = objective.full_pass(x, PassRequest(damping, moments=True))
    value, slope, _ = reference.terms(x)
    labels = np.eye(3)[y]
    odds = true_odds = softmax(reference.A @ x.reshape(-1, 3), axis=1)
    odds = np.maximum(odds, labels * slope**2 * damping / (2 * value[:, None] + 1e-300))
    assert (odds > 1e3 * true_odds).any()
    rows = odds[:, :, None] * (np.eye(3) - (odds / odds.sum(axis=1, keepdims=True))[:, None])
    hessian = np.einsum("i,ia,ib,ikj->akbj", reference.share, reference.A, reference.A, rows)
    hessian = hessian.reshape(len(x), -1)
    close(objective.hessp(anchor, v), hessian @ v)
    close(anchor.detail.sums[-len(x) :], hessian.diagonal())
    close(hessian_from_pairs(objective.term.grams(anchor.detail, None, 0), 3).ravel(), hessian.flat)
    change = objective.batch_kernel(anchor).batch_gradient(v, 200)
    close(change, reference.gradient(v) - reference.gradient(x))
    close(anchor.detail.rows.odds.undamped(), reference.share[:, None] * true_odds)
    close(objective.term.intercept_hessian(anchor.detail), reference.hessian(x)[-3:, -3:])


@pytest.mark.parametrize("shape", [(1, 2), (33, 3), (70, 8), (9001, 5), (2500, 19)])
def test_the_diagonals_of_a_softmaxs_rows(shape):
    rng = np.random.default_rng(0)
    weight = rng.integers(1, 4, (shape[0], 1)) * (np.arange(shape[0]) != 5)[:, None]
    odds, scale = softmax(3 * rng.normal(size=shape), axis=1), rng.random(shape[1])
    diagonals = weight * odds * (1 - odds)
    close(class_curvatures(weight * odds, 2), diagonals.sum(axis=0))
    close(row_curvatures(weight * odds, scale, 2), diagonals @ scale)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("weighted", [False, True])
def test_softmax_at_zero_coefficients(form, weighted):
    X, y = random_data("multinomial", 300, 5, density=0.6)
    weight = np.arange(300) % 4 if weighted else None
    reference = Linear(form(X), y, "multinomial", sample_weight=weight)
    objective = reference.problem()._open(1, Budget(300), published=True)
    x = np.r_[np.zeros(15), 0.5, -1, 0]
    anchor = objective.full_pass(x, PassRequest())
    close(anchor.gradient, reference.gradient(x))
    hessian = np.array([reference.hessp(x, v) for v in np.eye(18)])
    close(objective.term.intercept_hessian(anchor.detail), hessian[15:, 15:])
    close(-objective.term.grams(anchor.detail, None, 0)[0], hessian[0::3, 1::3])


@pytest.mark.parametrize("storage", STORAGES, ids=str)
def test_data_is_used_in_place(storage):
    X, y = random_data("squared", density=0.5)
    X = stored(X, *storage)
    kept = Linear(X, y).problem()._data.table.X
    pairs = zip(kept[:3], (X.data, X.indices, X.indptr), strict=True) if storage[2] else [(kept, X)]
    assert all(np.shares_memory(ours, theirs) for ours, theirs in pairs)


@pytest.mark.parametrize("loss", LOSSES, ids=str)
@given(seed=st.integers(0, 2**32), d=st.integers(1, 20))
def test_derivatives_match_finite_differences(loss, seed, d):
    X, y = random_data(loss, 40, d, seed)
    problem = Linear(X + 3, y, loss, l2=0.1).problem()
    x, v = np.random.default_rng(seed).normal(size=(2, problem.n_params)) / (3 * d)
    ahead, behind = x + 1e-6 * v, x - 1e-6 * v
    slope = (problem.value(ahead) - problem.value(behind)) / 2e-6
    assert_allclose(problem.gradient(x) @ v, slope, rtol=1e-5, atol=1e-7)
    change = (problem.gradient(ahead) - problem.gradient(behind)) / 2e-6
    assert_allclose(problem.hessp(x, v), change, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "power", "loss"), [("logistic", 0, "logistic"), ("tweedie", 1, "poisson")]
)
def test_exp_and_log_are_accurate_over_their_range(kind, power, loss):
    for z in np.r_[np.linspace(-590, 590, 237), np.linspace(-3, 3, 100)]:
        target, per_row = np.array([3.0 if power else 1.0]), np.empty((3, 1))
        rows = kernel_rows(np.ones((1, 1)), None)
        kernel = LinearKernel(rows, kind, power, 1, False, target, 1.0, None, np.zeros(1), 1)
        value, _ = kernel.full_pass(np.array([z]), per_row)
        expected = np.ravel(pointwise(loss, np.array([z]), target))
        # Rounding z - log(y) costs the Poisson value |z| units in the last place.
        assert_allclose(value, expected[0], rtol=1e-15 * (4 + power * abs(z)), atol=2e-15 * power)
        assert_allclose(per_row[1:, 0], expected[1:], rtol=4e-15, atol=2e-15 * power)


@pytest.mark.parametrize("margin", [0, 5, 30, 500, -500])
@pytest.mark.parametrize("spread", [0, 3])
@pytest.mark.parametrize("n", [3, 256, 1001])
def test_exp_and_log_are_accurate_for_many_rows(margin, spread, n):
    z, target = margin + spread * np.random.default_rng(0).normal(size=n), np.ones(n)
    rows, per_row = kernel_rows(z[:, None], None), np.empty((3, n))
    kernel = LinearKernel(rows, "logistic", 0, 1, False, target, 0.25, None, np.zeros(1), 1)
    value, _ = kernel.full_pass(np.ones(1), per_row)
    assert_allclose(4 * value, math.fsum(np.logaddexp(0, -z)), rtol=4e-15)
    assert_allclose(4 * per_row[1:], pointwise("logistic", z, target)[1:], rtol=4e-15)


@given(st.integers(0, 2**32), st.sampled_from(["i4", "i8"]), st.integers(0, 2))
def test_column_indices_are_inspected(seed, dtype, faults):
    rng = np.random.default_rng(seed)
    X = scipy.sparse.csr_array(rng.random((150, 5)) < rng.choice([0.02, 0.5]))
    columns, starts = X.indices.astype(dtype), X.indptr.astype("i8")
    columns[rng.integers(X.nnz or 1, size=faults * (X.nnz > 0))] = rng.integers(-1, 6)
    rows = np.split(columns, starts[1:-1])
    bad = next((i for i, row in enumerate(rows) if ((row < 0) | (row > 4)).any()), -1)
    found, repeats = inspect_columns(columns, starts, 5)
    assert found == bad
    assert bad >= 0 or repeats == any(len(set(row)) < len(row) for row in rows)


@pytest.mark.skipif("SLBFGS_SIMD" in os.environ, reason="this is the inner run")
@pytest.mark.parametrize("name", ["baseline", "avx2"])
def test_narrower_instruction_sets(name):
    if kernels.INSTRUCTION_SET in (name, "baseline"):
        pytest.skip("the other tests use it, or the CPU lacks it")
    tests = Path(__file__).parents[1]
    files = [
        __file__,
        str(tests / "kernels/test_packed_rows.py"),
        str(tests / "kernels/test_outputs.py"),
        str(tests / "data/test_compact.py"),
    ]
    wanted = (
        "dense or softmax or exp_and or packed or the_copy_reads or sample_missed or test_outputs"
    )
    code = (
        "import pytest, slbfgs._kernels.kernel as k, sys\n"
        f"assert k.INSTRUCTION_SET == {name!r}\n"
        f"sys.exit(pytest.main(['-q', '-x', *{files!r}, '-k', {wanted!r}]))"
    )
    run = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"SLBFGS_SIMD": name}, capture_output=True
    )
    assert run.returncode == 0, run.stdout.decode() + run.stderr.decode()


def test_subsets_are_uniform_and_without_repeats():
    rows = sampling.subsets(10, 20_000, 4, 1)
    assert (np.diff(np.sort(rows), axis=1) > 0).all()
    assert_allclose(np.bincount(rows.ravel()) / 20_000, 0.4, atol=0.015)


def test_importance_sampling_is_unbiased():
    rng = np.random.default_rng(0)
    scores = rng.exponential(size=50) * (np.arange(50) % 7 > 0)
    totals = np.r_[0, scores.cumsum()]
    sums = np.zeros(50)
    for seed in range(3000):
        rows, factors = sampling.weighted(totals, 3, 40, seed)
        assert (np.diff(rows) >= 0).all()
        sums += np.bincount(rows[1], factors[1], 50) / 3000
    assert_allclose(sums[scores > 0.1], 1, atol=0.15)
    assert not sums[scores == 0].any()


@given(st.integers(0, 2**32), st.integers(1, 300), st.integers(1, 400), st.integers(1, 3000))
def test_draws_cover_the_rows_evenly(seed, batches, size, n_rows):
    rng = np.random.default_rng(seed)
    scores = rng.exponential(size=n_rows) ** 3 * (rng.random(n_rows) < 0.8)
    scores[rng.integers(n_rows)] = 1
    totals = np.r_[0, scores.cumsum()]
    rows, factors = sampling.weighted(totals, batches, size, seed, 3)
    assert_array_equal(rows, sampling.weighted(totals, batches, size, seed, 1)[0])
    close(factors * np.diff(totals)[rows], totals[-1] / size)
    # The k-th draw of every batch lies in the k-th of `size` equal stretches.
    stretches = np.linspace(0, totals[-1], size + 1)
    assert (totals[rows] <= stretches[1:]).all() and (totals[rows + 1] >= stretches[:-1]).all()
    counts = np.bincount(rows.ravel(), minlength=n_rows)
    assert abs(counts.cumsum() - totals[1:] / totals[-1] * rows.size).max() <= 1 + 1e-6


def test_samples_do_not_depend_on_the_threads_and_repeats_merge():
    curvature, norms = np.random.default_rng(0).exponential(size=(2, 200_000))
    totals = sampling.importance(curvature, None, norms, 0.1, 0.2, 3)
    close(totals, sampling.importance(curvature, None, norms, 0.1, 0.2, 1))
    (rows,), (factors,) = drawn = sampling.weighted(totals, 1, 90_000, 5, 3)
    close(drawn, sampling.weighted(totals, 1, 90_000, 5, 1))
    distinct, sums = np.unique(rows), np.bincount(rows, factors)
    assert sampling.merge_repeats(rows, factors) == len(distinct) < len(rows)
    close([rows[: len(distinct)], factors[: len(distinct)]], [distinct, sums[distinct]])


@pytest.mark.parametrize("storage", STORAGES[:2], ids=str)
@pytest.mark.parametrize("classes", [2, 3, 5, 10, 13, 24, 25])
@pytest.mark.parametrize("d", [1, 7, 67, 300])
def test_softmax_passes_for_any_number_of_classes(storage, classes, d):
    X, _ = random_data("squared", 203, d)
    reference = Linear(stored(X + 2, *storage), np.arange(203) % classes, "multinomial")
    problem, x = reference.problem(), np.random.default_rng(0).normal(size=reference.size) / d
    close(problem.value(x), reference.value(x))
    close(problem.gradient(x), reference.gradient(x))
