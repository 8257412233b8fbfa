"""The paper's four methods."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from reference import Linear, as_finite_sum, bfgs_matrix, random_data

import slbfgs
from slbfgs import Status, _core
from slbfgs._kernels import sampling
from slbfgs._methods import inner_steps

B, B_H, L, M, STEPS = 16, 40, 3, 2, 7  # L does not divide the epoch, and the memory wraps
DECAY = {None: 0, "1/sqrt(t)": 0.5, "1/t": 1}


def numpy_epochs(reference, method, step_size, schedule, batches, hessian_batches, pick):
    """Algorithm 1 and its baselines, as plainly as they can be written. Yields every iterate."""
    x, t, block, previous, pairs = np.zeros(reference.size), 0, [], None, []
    while True:
        anchor, full, iterates = x, reference.gradient(x), [x]
        for _ in range(STEPS):
            rows = next(batches)
            v = reference.gradient(x, rows)
            if method in ("slbfgs", "svrg"):
                v += full - reference.gradient(anchor, rows)
            if pairs:
                s, y = pairs[-1]
                v = bfgs_matrix(pairs[-M:], s @ y / (y @ y) * np.eye(len(x))) @ v
            block.append(x)
            t += 1
            x = x - step_size / t ** DECAY[schedule] * v
            iterates.append(x)
            if t % L == 0 and method in ("slbfgs", "sqn"):
                u, block = np.mean(block, axis=0), []
                if previous is not None:
                    pairs.append(
                        (u - previous, reference.hessp(u, u - previous, next(hessian_batches)))
                    )
                previous = u
        yield iterates
        x = pick(iterates)


@pytest.mark.parametrize("form", ["dense", "csr", "finite sum"])
@pytest.mark.parametrize(
    ("method", "schedule", "anchor"),
    [("slbfgs", None, rule) for rule in ("last", "random", "average")]
    + [("svrg", None, "last"), ("svrg", None, "random")]
    + [(method, schedule, None) for method in ("sqn", "sgd") for schedule in DECAY],
)
def test_iterate_by_iterate(monkeypatch, form, method, schedule, anchor):
    X, y = random_data("logistic", 120, 5, density=0.8)
    reference = Linear(scipy.sparse.csr_array(X) if form == "csr" else X, y, "logistic", 0.05)
    problem = as_finite_sum(reference) if form == "finite sum" else reference.problem()
    drawn, iterates, anchors, subsets = {B: [], B_H: []}, [], [], sampling.subsets

    def recording(n_rows, batches, size, seed):
        rows = subsets(n_rows, batches, size, seed)
        drawn[size].extend(rows)
        return rows

    class Watched(_core.InnerLoop):
        def run(self, kernel, x, *rest):
            super().run(kernel, x, *rest)
            iterates.append(x.copy())

    monkeypatch.setattr(sampling, "subsets", recording)
    monkeypatch.setattr("slbfgs._methods.published.InnerLoop", Watched)
    monkeypatch.setattr(
        inner_steps, "_DRAWN_AT_ONCE", 1 if schedule or anchor != "average" else 1000
    )
    options = {"batch_size": B, "epoch_length": STEPS, "schedule": schedule, "anchor": anchor}
    if method in ("slbfgs", "sqn"):
        options |= {"hessian_batch_size": B_H, "update_interval": L, "memory": M}
    with pytest.warns(slbfgs.ConvergenceWarning):
        slbfgs.minimize(
            problem,
            method=method,
            step_size=0.2,
            tol=0,
            max_passes=16,
            rng=0,
            callback=lambda r: anchors.append(r.x),
            **options,
        )
    assert len(anchors) >= 4
    expected, chosen = [], iter(anchors)

    def pick(epoch):
        actual = next(chosen)
        if anchor == "random":  # any of x_0 ... x_(m-1)
            x = min(epoch[:-1], key=lambda x: np.linalg.norm(x - actual))
        else:
            x = np.mean(epoch[1 + STEPS // 2 :], axis=0) if anchor == "average" else epoch[-1]
        assert_allclose(actual, x, atol=1e-10)
        return x

    epochs = numpy_epochs(reference, method, 0.2, schedule, iter(drawn[B]), iter(drawn[B_H]), pick)
    for _ in anchors:
        expected += next(epochs)[1:]
    assert_allclose(
        iterates, expected[STEPS - 1 :: STEPS] if anchor == "average" else expected, atol=1e-10
    )


@pytest.fixture(scope="module")
def ridge():
    reference = Linear(*random_data("squared", 5000, 10), l2=1e-2)
    zero = np.zeros(reference.size)
    return reference, np.linalg.solve(reference.hessian(zero), -reference.gradient(zero))


@pytest.mark.parametrize("method", ["slbfgs", "svrg"])
def test_linear_rate_and_honest_stop(ridge, method):
    reference, best = ridge
    result = slbfgs.minimize(reference.problem(), method=method, step_size=0.02, tol=1e-12, rng=0)
    gaps = result.history.fun / reference.value(best) - 1
    assert result.success
    assert gaps[-1] < 1e-11
    assert (gaps[1:] < 0.5 * gaps[:-1])[gaps[1:] > 1e-14].all()


@pytest.mark.parametrize(("method", "stays"), [("slbfgs", True), ("svrg", True), ("sgd", False)])
def test_start_at_the_optimum(ridge, method, stays):
    reference, best = ridge
    seen = []
    with pytest.warns(slbfgs.ConvergenceWarning):
        result = slbfgs.minimize(
            reference.problem(),
            best,
            method=method,
            step_size=0.02,
            tol=0,
            max_passes=10,
            rng=0,
            callback=lambda r: seen.append(r.x),
        )
    assert np.allclose(seen, best, rtol=0, atol=1e-12) == stays
    assert_allclose(result.x, best, atol=1e-12)


@pytest.mark.parametrize(("method", "passes"), [("slbfgs", 3), ("svrg", 2), ("sqn", 2), ("sgd", 1)])
def test_passes_are_counted_as_in_the_paper(ridge, method, passes):
    with pytest.warns(slbfgs.ConvergenceWarning, match="max_passes"):
        result = slbfgs.minimize(
            ridge[0].problem(), method=method, step_size=0.01, tol=0, max_passes=12
        )
    assert_allclose(np.diff(result.history.passes), passes)
    assert 12 - passes < result.passes <= 12


@pytest.mark.parametrize("method", ["slbfgs", "svrg", "sqn", "sgd"])
def test_a_tiny_step_is_not_convergence(ridge, method):
    with pytest.warns(slbfgs.ConvergenceWarning):
        result = slbfgs.minimize(ridge[0].problem(), method=method, step_size=1e-14, max_passes=60)
    assert result.status == Status.OUT_OF_BUDGET


@pytest.mark.parametrize("method", ["slbfgs", "svrg", "sqn", "sgd"])
@pytest.mark.parametrize("step_size", [50.0, 1e200])
def test_divergence_returns_the_best_finite_point(ridge, method, step_size):
    reference = ridge[0]
    with pytest.warns(slbfgs.ConvergenceWarning, match="smaller step"):
        result = slbfgs.minimize(reference.problem(), method=method, step_size=step_size, rng=0)
    assert result.status == Status.DIVERGED
    assert result.fun == pytest.approx(reference.value(result.x))
    assert result.fun <= reference.value(np.zeros(reference.size)) * (1 + 1e-12)
    assert not np.isnan(result.history.tolist()).any()
