"""Plain NumPy versions of the objectives, and a Newton solver, that share no code with slbfgs."""

import hashlib
import pickle
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse
from scipy.linalg import lstsq
from scipy.optimize import Bounds, lsq_linear
from scipy.optimize import minimize as scipy_minimize
from scipy.special import expit, logsumexp, softmax, xlogy

import slbfgs
from slbfgs.losses import Custom, Huber, NegativeBinomial, Quantile, Tweedie

OPTIMA = {}  # many tests solve one problem in several forms
CLASSIFIERS = ["logistic", "squared_hinge", "multinomial"]
LOSSES = ["squared", *CLASSIFIERS, "poisson", "gamma", Tweedie(1.5), Huber(0.7)]
LOSSES += [NegativeBinomial(0.4)]
KINKED = ["hinge", Quantile(0.5), Quantile(0.9)]


def log_cosh(z, y):
    size = abs(z - y)
    tail = np.exp(-2 * size)
    value = np.where(
        size < 1, np.log1p(2 * np.sinh(size.clip(0, 1) / 2) ** 2), size + np.log((1 + tail) / 2)
    )
    return value, np.tanh(z - y), 4 * tail / (1 + tail) ** 2


CUSTOM = Custom(log_cosh)


def kink(loss, y):
    """Where the two lines meet, and their slopes."""
    if loss != "hinge":
        return y, np.full(len(y), -loss.q), np.full(len(y), 1 - loss.q)
    positive = 1.0 * (y == y.max())
    return 2 * positive - 1, -positive, 1 - positive


def pointwise(loss, z, y):
    """The value, slope and curvature of a scalar loss."""
    if loss == "squared":
        return (z - y) ** 2 / 2, z - y, np.ones_like(z)
    if loss in ("logistic", "squared_hinge"):
        sign = np.where(y == y.max(), 1.0, -1.0)
        if loss == "logistic":
            return np.logaddexp(0, -sign * z), -sign * expit(-sign * z), expit(z) * expit(-z)
        slack = np.maximum(0, 1 - sign * z)
        return slack**2 / 2, -sign * slack, 1.0 * (slack > 0)
    if isinstance(loss, Custom):
        return loss.fn(z, y)
    if loss == "hinge" or isinstance(loss, Quantile):
        corner, low, high = kink(loss, y)
        slope = np.where(z > corner, high, low)
        return slope * (z - corner), slope, 0 * z
    if isinstance(loss, Huber):
        r, delta = z - y, loss.delta
        inside = abs(r) <= delta
        value = np.where(inside, r**2 / 2, delta * (abs(r) - delta / 2))
        return value, r.clip(-delta, delta), 1.0 * inside
    mean = np.exp(z)
    if loss == "poisson":
        return xlogy(y, y) - y * z - y + mean, mean - y, mean
    if loss == "gamma":
        return z - np.log(y) + y / mean - 1, 1 - y / mean, y / mean
    if isinstance(loss, NegativeBinomial):
        k = 1 / loss.alpha
        value = xlogy(y, y) - y * z - (y + k) * (np.log(y + k) - np.logaddexp(z, np.log(k)))
        p = expit(z - np.log(k))
        return value, (y + k) * p - y, (y + k) * p * expit(np.log(k) - z)
    a, b = 2 - loss.power, 1 - loss.power
    pull = y * np.where(y == 0, 1.0, mean) ** b  # a zero's mean may underflow
    value = np.maximum(y, 0) ** a / (a * b) - pull / b + mean**a / a
    return value, mean**a - pull, a * mean**a - b * pull


def bounded_least_squares(matrix, aim, room):
    solve = partial(lsq_linear, method="bvls", tol=1e-14)
    try:
        return solve(matrix, aim, room).x
    except np.linalg.LinAlgError:  # LAPACK's SVD fails on the odd matrix, in one order of columns
        return solve(matrix[:, ::-1], aim, room[:, ::-1]).x[::-1]


@dataclass
class Linear:
    """Takes the arguments of LinearModel. x is a row for each column, then the intercepts."""

    X: object
    y: np.ndarray
    loss: object = "squared"
    l2: object = 0.0
    l1: object = 0.0
    fit_intercept: bool = True
    sample_weight: object = None
    offset: object = None
    bounds: object = None

    def __post_init__(self):
        X = np.asarray(self.X.toarray() if scipy.sparse.issparse(self.X) else self.X, dtype=float)
        n = len(X)
        self.A = np.column_stack([X, np.ones(n)]) if self.fit_intercept else X
        weight = np.ones(n) if self.sample_weight is None else np.asarray(self.sample_weight, float)
        self.share = weight / weight.sum()
        classes, self.labels = np.unique(self.y, return_inverse=True)
        self.outputs = len(classes) if self.loss == "multinomial" else 1
        self.size = self.A.shape[1] * self.outputs
        self.ridge, self.lasso = self.spread(self.l2, 0), self.spread(self.l1, 0)

    def spread(self, per_feature, for_intercept):
        values = np.broadcast_to(per_feature, self.A.shape[1] - self.fit_intercept)
        return np.repeat([*values, *[for_intercept] * self.fit_intercept], self.outputs).astype(
            float
        )

    def problem(self):
        names = ("loss", "l2", "l1", "fit_intercept", "sample_weight", "offset", "bounds")
        return slbfgs.LinearModel(self.X, self.y, **{name: getattr(self, name) for name in names})

    def terms(self, x):
        """Each row's value, gradient by its margins, and Hessian by its margins."""
        z = self.A @ x.reshape(-1, self.outputs)
        if self.offset is not None:
            z = z + self.offset.reshape(z.shape)
        if self.outputs == 1:
            value, slope, curvature = pointwise(self.loss, z[:, 0], self.y)
            return value, slope[:, None], curvature[:, None, None]
        p, truth = softmax(z, axis=1), np.eye(self.outputs)[self.labels]
        hessians = p[:, :, None] * (np.eye(self.outputs) - p[:, None, :])
        return logsumexp(z - (z * truth).sum(axis=1, keepdims=True), axis=1), p - truth, hessians

    def shares(self, rows):
        if rows is None:
            return self.share
        return self.share * np.bincount(rows, minlength=len(self.A)) * len(self.A) / len(rows)

    def value(self, x):
        counted = self.share > 0
        losses = self.share[counted] @ self.terms(x)[0][counted]
        return losses + self.ridge @ x**2 / 2 + self.lasso @ abs(x)

    def gradient(self, x, rows=None):
        """Of the smooth part."""
        return (self.A.T @ (self.shares(rows)[:, None] * self.terms(x)[1])).ravel() + self.ridge * x

    def hessian(self, x, rows=None):
        weighted = self.shares(rows)[:, None, None] * self.terms(x)[2]
        hessian, K = np.diag(self.ridge), self.outputs
        for k, j in np.ndindex(K, K):
            hessian[k::K, j::K] += (self.A.T * weighted[:, k, j]) @ self.A
        return hessian

    def hessp(self, x, v, rows=None):
        return self.hessian(x, rows) @ v

    def newton(self, start=None, iterations=200):
        """The least value that damped Newton steps reach, for a smooth objective."""
        x = np.zeros(self.size) if start is None else start
        best, damping = self.value(x), 1e-3
        if not np.isfinite(best):
            return np.inf
        typical = np.repeat(self.share @ self.A**2, self.outputs)
        with np.errstate(all="ignore"):
            for _ in range(iterations):
                hessian, gradient = self.hessian(x), self.gradient(x)
                diagonal = hessian.diagonal() + 1e-30 * typical
                scale = np.sqrt(np.where(diagonal > 1e-25 * typical, diagonal, typical + 1e-300))
                unit = hessian / scale / scale[:, None] + damping * np.eye(self.size)
                if not np.isfinite(unit).all():
                    break
                step = -np.linalg.lstsq(unit, gradient / scale, rcond=1e-15)[0] / scale
                trials = [(self.value(x + t * step), t) for t in (1, 4, 64, 0.25, 1e-2, 1e-4, 1e-7)]
                value, t = min(trial for trial in [*trials, (best, 0)] if not np.isnan(trial[0]))
                if best - value <= 1e-15 * abs(best) and damping < 1e-13:
                    break
                x, best = x + t * step, value
                damping = max(damping / 30, 1e-14) if t == 0 or t >= 0.25 else min(damping * 10, 1)
        return best

    def box(self):
        bounds = self.bounds or Bounds(-np.inf, np.inf)
        return self.spread(bounds.lb, -np.inf), self.spread(bounds.ub, np.inf)

    def bounded_newton(self, x):
        """The least value from here, by steps that bounded least squares finds. Under L1, each
        keeps to an orthant."""
        (lower, upper), best = self.box(), self.value(x)
        assert (lower <= x).all() and (x <= upper).all()
        typical = np.repeat(self.share @ self.A**2, self.outputs)
        for damping in (1e-4, 1e-8, 1e-12, 1e-12):
            hessian = self.hessian(x)
            scale = np.sqrt(hessian.diagonal() + 1e-20 * typical + 1e-200)
            root = np.linalg.cholesky(hessian / scale / scale[:, None] + damping * np.eye(len(x)))
            gradient = self.gradient(x)
            pull = np.copysign(self.lasso, np.where(x == 0, -gradient, x))
            aim = -np.linalg.solve(root, (gradient + pull) / scale)
            zero = np.clip(0, lower, upper)
            sides = np.where(pull > 0, zero, lower), np.where(pull < 0, zero, upper)
            room, step = (np.array(sides) - x) * scale, np.zeros(len(x))
            free = room[0] < room[1]
            step[free] = bounded_least_squares(root.T[:, free], aim, room[:, free])
            step /= scale
            trials = [(x + t * step).clip(*sides) for t in (0, 1, 0.25, 1e-2, 1e-4)]
            x = trials[np.nanargmin([self.value(trial) for trial in trials])]
        return min(best, self.value(x))

    def interior_point(self):
        """The least value with a kinked loss, by a primal-dual method.

        L1 adds a row a column. So does each side of the bounds, as a penalty too steep to pay.
        """
        corner, low, high = kink(self.loss, self.y)
        corner = corner - (0 if self.offset is None else self.offset)
        counted, (lower, upper) = self.share > 0, self.box()
        blocks = [[part[counted] for part in (self.A, corner, low, high, self.share)]]
        steep = 2 * (self.share @ abs(self.A) + self.lasso + self.ridge * lower.clip(0))
        for sizes, places, *ends in (
            (self.lasso, np.zeros(self.size), -1.0, 1.0),
            (steep, lower, -1.0, 0.0),
            (steep, upper, 0.0, 1.0),
        ):
            held = (sizes > 0) & (abs(places) < 1e4)  # further ones would jam it
            ends = [np.full(held.sum(), end) for end in (*ends, 1.0)]
            blocks.append([np.diag(sizes)[held], sizes[held] * places[held], *ends])
        A, corner, low, high, weight = map(np.concatenate, zip(*blocks, strict=True))
        x, u, best = np.zeros(self.size), (low + high) / 2, np.inf
        plus, minus = (np.maximum(side * corner, 0) + abs(corner).mean() + 1e-9 for side in (-1, 1))
        with np.errstate(all="ignore"):
            for _ in range(150):
                up, down = high - u, u - low
                aim = 0.1 * np.mean(plus * up + minus * down)
                spread, pull = plus / up + minus / down, corner - A @ x + aim / up - aim / down
                matrix = np.diag(self.ridge) + A.T * (weight / spread) @ A
                if not np.isfinite(matrix).all() or aim < 1e-15 * best < np.inf:
                    break
                scale = np.where(matrix.diagonal() > 0, matrix.diagonal(), 1) ** -0.5
                right = A.T @ (weight * (pull / spread - u)) - self.ridge * x
                # By pivoted QR, since the default's SVD can fail to converge.
                unit, solving = matrix * scale * scale[:, None], {"lapack_driver": "gelsy"}
                dx = scale * lstsq(unit, right * scale, 1e-15, check_finite=False, **solving)[0]
                du = (A @ dx - pull) / spread
                dp, dm = (aim + plus * du) / up - plus, (aim - minus * du) / down - minus
                step = 0.95 / max(
                    0.95, *(np.max(each) for each in (-dp / plus, -dm / minus, du / up, -du / down))
                )
                x, u, plus, minus = (
                    x + step * dx,
                    u + step * du,
                    plus + step * dp,
                    minus + step * dm,
                )
                rounding = 1e-16 * self.share @ abs(self.A) @ abs(x)  # x can drift far
                best = np.fmin(best, self.value(x.clip(lower, upper)) + rounding)
        return best

    def split_lbfgsb(self):
        """The least value with an L1 penalty or bounds, from SciPy on x = plus - minus."""
        lower, upper = self.box()

        def objective(parts):
            plus, minus = np.split(parts, 2)
            x = plus - minus
            gradient = self.gradient(x)
            value = self.value(x) + self.lasso @ (plus + minus - abs(x))
            return value, np.concatenate([self.lasso + gradient, self.lasso - gradient])

        box = np.maximum([np.r_[lower, -upper], np.r_[upper, -lower]], 0)
        options = {"ftol": 0, "gtol": 1e-12, "maxiter": 5000, "maxcor": 30}
        return scipy_minimize(objective, box[0], jac=True, bounds=box.T, options=options).fun

    def optimum(self):
        key = hashlib.sha256(pickle.dumps(vars(self) | {"X": None})).digest()
        if key not in OPTIMA:
            corners = self.lasso.any() or self.bounds is not None
            smooth = self.split_lbfgsb if corners else self.newton
            OPTIMA[key] = self.interior_point() if self.loss in KINKED else smooth()
        return OPTIMA[key]


def targets(loss, z, rng):
    """Noisy targets around margins z of about unit size."""
    noisy = z + rng.logistic(size=len(z))
    if loss in ("logistic", "squared_hinge", "hinge"):
        return 1.0 * (noisy > np.quantile(noisy, 0.6))
    if loss == "multinomial":
        return np.digitize(noisy, np.quantile(noisy, [0.3, 0.7]))
    if loss == "squared" or isinstance(loss, Huber | Quantile | Custom):
        return noisy
    mean = np.exp(z.clip(-4, 4) / 2)
    if loss == "gamma" or getattr(loss, "power", 1) >= 2:
        return rng.gamma(2, mean / 2)
    return 1.0 * rng.poisson(2 * mean)


def random_data(loss, n=300, d=8, seed=0, density=1.0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d)) * (rng.random((n, d)) < density)
    return X, targets(loss, X @ rng.normal(size=d) / np.sqrt(d * density), rng)


def assert_solves(reference, optimum=None, problem=None, **options):
    """`auto` succeeds, within the promised gap, and reports its point truthfully."""
    result = slbfgs.minimize(problem or reference.problem(), rng=0, **options)
    optimum = reference.optimum() if optimum is None else optimum
    value = reference.value(result.x)
    assert result.success, result.message
    assert value - optimum <= 10 * options.get("tol", 1e-8) * abs(optimum)
    assert abs(result.fun - value) <= 1e-9 * abs(value)
    assert result.gap_bound is None or result.gap_bound >= value - optimum - 1e-12 * abs(value)
    return result


def bfgs_matrix(pairs, initial):
    H, identity = initial, np.eye(len(initial))
    for s, y in pairs:
        rho = 1 / (s @ y)
        H = (identity - rho * np.outer(s, y)) @ H @ (identity - rho * np.outer(y, s))
        H = H + rho * np.outer(s, s)
    return H


def as_finite_sum(reference, with_hessp=True):
    """The same objective, for an unweighted scalar loss, as a user would write it."""
    A, y, ridge = reference.A, reference.y, reference.ridge

    def terms(x, rows):
        both = np.r_[y[rows], y.max()]  # so that a batch of one class keeps its sign
        return [part[:-1] for part in pointwise(reference.loss, np.r_[A[rows] @ x, 0], both)]

    def value_and_grad(x, rows):
        value, slope, _ = terms(x, rows)
        return value.mean() + ridge @ x**2 / 2, slope @ A[rows] / len(rows) + ridge * x

    def hessp(x, v, rows):
        return (terms(x, rows)[2] * (A[rows] @ v)) @ A[rows] / len(rows) + ridge * v

    return slbfgs.FiniteSum(
        value_and_grad, n_samples=len(A), n_params=A.shape[1], hessp=hessp if with_hessp else None
    )
