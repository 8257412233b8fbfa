import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from slbfgs import ConvergenceWarning, MatrixCompletion, minimize
from slbfgs._interface.budget import Budget
from slbfgs._interface.objective import PassRequest
from slbfgs._problems.completion.blocks import NodeBlocks, SharedBlocks


def planted(shape=(120, 80), rank=3, density=0.4, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    rows, cols = np.nonzero(rng.random(shape) < density)
    return matrix, (rows, cols, matrix[rows, cols] + noise * rng.normal(size=len(rows)))


def numpy_value(problem, x, ratings, l2, scaled, picked=slice(None)):
    rows, cols, values = ratings
    L, R, b, c, mean = problem.unpack(x)
    errors = mean + b[rows] + c[cols] + (L[rows] * R[cols]).sum(axis=1) - values
    penalty = 0.0
    for factors, bias, ids in ((L, b, rows), (R, c, cols)):
        share = np.bincount(ids, minlength=len(bias)) / len(ids) if scaled else 1
        penalty += (share * ((factors**2).sum(axis=1) + bias**2)).sum()
    return (errors[picked] ** 2).mean() / 2 + l2 / 2 * penalty


@pytest.mark.parametrize(
    ("rank", "biases", "scaled"), [(1, False, False), (4, True, True), (11, True, False)]
)
def test_kernels(rank, biases, scaled, monkeypatch):
    monkeypatch.setattr(
        "slbfgs._problems.completion.objective.useful_threads", lambda count, _: count
    )
    ratings = planted((40, 300), density=0.7, noise=1)[1]
    problem = MatrixCompletion(ratings, rank=rank, l2=0.01, biases=biases, scale_penalty=scaled)
    rng, n = np.random.default_rng(0), problem.n_samples
    x, v, u = rng.normal(size=(3, problem.n_params))
    assert problem.value(x) == pytest.approx(
        numpy_value(problem, x, ratings, 0.01, scaled), rel=1e-12
    )
    objective = problem._open(3, Budget(n), published=True)
    for rows in (None, rng.integers(n, size=3000)):
        kernel, picked = objective.batch_kernel(None), slice(None) if rows is None else rows
        ends = x + 1e-5 * v, x - 1e-5 * v
        values = [numpy_value(problem, end, ratings, 0.01, scaled, picked) for end in ends]
        gradient = kernel.batch_gradient(x, n, rows)
        assert gradient @ v == pytest.approx((values[0] - values[1]) / 2e-5, rel=1e-6)
        gradients = [kernel.batch_gradient(end, n, rows) for end in ends]
        assert_allclose(
            kernel.batch_hessp(x, v, n, rows), (gradients[0] - gradients[1]) / 2e-5, atol=1e-8
        )
        difference = gradient - kernel.batch_gradient(u, n, rows)
        reduced = objective.batch_kernel(objective.full_pass(u, PassRequest()))
        assert_allclose(reduced.batch_gradient(x, n, rows), difference, atol=1e-12)


@pytest.mark.parametrize(("kind", "density"), [("own", 0.5), ("shared", 1.1)])
def test_blocks_invert_the_gauss_newton_matrix_of_each_node(kind, density):
    """Shared ones are exact if every entry is seen."""
    rows, cols, values = planted((9, 7), density=density)[1]
    objective = MatrixCompletion((rows, cols, values), rank=3)._open(1, Budget(len(values)))
    rng = np.random.default_rng(0)
    (inputs, gradient), ridge = rng.normal(size=(2, 16, 3)), rng.random(16)
    if kind == "own":
        blocks = NodeBlocks.build(objective._kernel, inputs, ridge, 1)
    else:
        blocks = SharedBlocks.build(objective.ratings, inputs, ridge)
    found = blocks.inverse(None, objective)(gradient.ravel()).reshape(16, 3)
    for node in range(16):
        seen = inputs[9 + cols[rows == node] if node < 9 else rows[9 + cols == node]]
        block = seen.T @ seen / len(values) + ridge[node] * np.eye(3)
        assert_allclose(block @ found[node], gradient[node], atol=1e-12)


def test_the_first_epochs_spend_no_pass_on_blocks():
    problem = MatrixCompletion(planted(noise=1)[1], rank=6, l2=1e-4)
    with pytest.warns(ConvergenceWarning):
        assert not minimize(problem, rng=0, max_passes=18).work.get("preconditioner")
    assert minimize(problem, rng=0).work["preconditioner"] >= 1


@pytest.mark.parametrize("scale", [1, 1e100, 1e-200])
@pytest.mark.parametrize("density", [0.25, 0.8])
def test_recovers_a_planted_matrix(scale, density):
    matrix, (rows, cols, values) = planted(density=density)
    problem = MatrixCompletion((rows, cols, scale * values), rank=3, center=False)
    result = minimize(problem, rng=0)
    assert_allclose(problem.predict(result.x, *np.ogrid[:120, :80]) / scale, matrix, atol=1e-6)
    assert (np.diff(result.history.fun) <= 0).all()


@pytest.mark.parametrize("start", ["default", "zero", "near zero", "one direction unused"])
def test_reaches_the_known_optimum_of_a_full_matrix(start):
    """With every entry seen, the optimum is the SVD with its values shrunk by l2 N."""
    _, ratings = planted((30, 20), density=1.1, noise=0.3)
    problem = MatrixCompletion(ratings, rank=3, l2=2 / 600, center=False)
    values = np.linalg.svd(ratings[2].reshape(30, 20), compute_uv=False)
    optimum = ((values[3:] ** 2).sum() / 2 + (2 * values[:3] - 2).sum()) / 600
    noise = np.random.default_rng(0).normal(size=(50, 3))
    x0 = {"zero": 0 * noise, "near zero": 1e-5 * noise, "one direction unused": noise * [1, 1, 0]}
    result = minimize(problem, x0[start].ravel() if start in x0 else None, rng=0)
    assert result.fun == pytest.approx(optimum, rel=1e-7)


def test_zero_is_accepted_where_it_is_the_optimum():
    problem = MatrixCompletion(planted()[1], rank=2, l2=1.0)
    assert minimize(problem, rng=0).fun == pytest.approx(problem.value(np.zeros(problem.n_params)))
    assert minimize(MatrixCompletion(([0, 1], [1, 0], [4.0, 4.0]), rank=2)).fun == 0


@pytest.mark.parametrize("biases", [False, True])
def test_unrated_rows_and_heavy_tails(biases):
    _, (rows, cols, values) = planted()
    values = values + np.random.default_rng(0).standard_t(1.5, len(values))
    matrix = scipy.sparse.csr_array((values, (2 * rows, cols)), shape=(245, 90))
    problem = MatrixCompletion(matrix, rank=3, l2=5 / len(values), biases=biases)
    result = minimize(problem, rng=0, max_passes=3000)
    assert result.fun < 0.7 * values.var() / 2
    assert (np.diff(result.history.fun) <= 0).all()
    assert problem.predict(result.x, [1, 244], [89, 89]) == pytest.approx(values.mean())


@pytest.mark.parametrize(
    ("method", "step_size"), [("slbfgs", 0.03), ("svrg", 3), ("sqn", 0.01), ("sgd", 3)]
)
def test_published_methods(method, step_size):
    problem = MatrixCompletion(planted(noise=0.1)[1], rank=3, l2=1e-4)
    options = {"method": method, "step_size": step_size, "rng": 0}
    with pytest.warns(ConvergenceWarning):
        start = minimize(problem, max_passes=0.1, **options)
        result = minimize(problem, 3e4 * start.x, max_passes=150, tol=0, **options)
    assert start.x.std() == pytest.approx(1e-5, rel=0.1)
    assert result.fun < 0.5 * start.fun


def test_a_published_method_does_not_converge_at_the_saddle():
    problem = MatrixCompletion(planted()[1], rank=3, l2=1e-4)
    with pytest.warns(ConvergenceWarning):
        assert not minimize(
            problem, np.zeros(600), method="svrg", step_size=1, max_passes=100
        ).success


def test_forms_of_ratings():
    rows, cols, values = planted()[1]
    values[::5] = 0  # stored zeros are observations
    x = np.random.default_rng(0).normal(size=400)
    expected = MatrixCompletion((rows, cols, values), rank=2).gradient(x)
    coo = scipy.sparse.coo_array((values, (rows, cols)))
    for ratings in (
        coo,
        coo.tocsr(),
        coo.tocsc(),
        (rows[::-1].tolist(), 1.0 * cols[::-1], values[::-1]),
    ):
        assert_allclose(MatrixCompletion(ratings, rank=2).gradient(x), expected, atol=1e-15)
    assert_array_equal(values[::5], 0)


@pytest.mark.parametrize(
    ("ratings", "words"),
    [
        (([0, 1, 0], [2, 2, 2], [1, 2, 3]), r"repeats the pair \(row 0, column 2\)"),
        (
            scipy.sparse.coo_array(([1, 2], ([1, 1], [0, 0]))),
            r"repeats the pair \(row 1, column 0\)",
        ),
        (([0, -1], [0, 0], [1, 2]), "rows of ratings must not be negative, but has -1 at entry 1"),
        (([0, 1], [0, 0.5], [1, 2]), "cols of ratings must be integer ids"),
        (([0, 1], [0, 3], [1, np.nan]), r"ratings has NaN .* \(row 1, column 3\)"),
        (([0, 1], [0], [1, 2]), "vectors of one length"),
        (([], [], []), "ratings is empty"),
        (np.ones((3, 3)), "ratings must be a SciPy sparse matrix or a tuple"),
    ],
)
def test_bad_ratings(ratings, words):
    with pytest.raises((ValueError, TypeError), match=words):
        MatrixCompletion(ratings, rank=2)


def test_predict_refuses_unknown_ids():
    with pytest.raises(ValueError, match="cols has the id 2"):
        MatrixCompletion(([0, 1], [1, 0], [1, 2]), rank=1).predict(np.zeros(4), [0], [2])
