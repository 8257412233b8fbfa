"""Other libraries, set to the same objective. A fit maps (tol, threads) to (coef, intercept)."""

from functools import partial

import cyanure.estimators
import glum
import numpy as np
import scipy.sparse
import skglm
import snapml
from liblinear import liblinearutil
from sklearn import linear_model, svm

try:
    from sklearnex import linear_model as intel
except ImportError:  # it exists for x86 alone
    intel = None

MANY = 100_000  # iterations: the time cap ends a run, not a count
# LIBLINEAR and Snap ML penalise the intercept as a feature of this size. Large enough for the bias
# to stay below the target gap, and no larger, since that slows them.
INTERCEPT_SCALING = 10.0


def peers_for(problem):
    """By name, with the usual winners first, so that the rest can be cut short."""
    makers = {**_scikit_learn(problem), **_cyanure(problem), **_glum(problem)}
    makers |= _snap_ml(problem) | _skglm(problem) | _intel(problem) | _multicore(problem)
    if problem.l1:
        first = ["skglm", "sklearn liblinear", "sklearn cd gram"]
    elif problem.sparse:
        first = ["sklearn liblinear dual"] * (problem.loss == "squared_hinge") + ["cyanure"]
        first += ["sklearn newton-cg", "sklearn lbfgs"]
    elif problem.X.shape[1] < 200 or problem.loss != "multinomial":
        first = ["sklearn cholesky", "sklearn newton-cholesky", "cyanure"]
    else:
        first = ["cyanure", "sklearn newton-cg"]
    names = dict.fromkeys([name for name in first if name in makers] + list(makers))
    return {name: partial(_fit, makers[name], problem) for name in names}


def _fit(make, problem, tol, threads):
    model = make(tol, threads).fit(problem.X, problem.y)
    coef = model.coef_
    if problem.loss == "multinomial" and coef.shape[0] == problem.X.shape[1]:
        coef = coef.T
    if not problem.intercept:
        return coef, 0.0
    unscaled = type(model).__module__.startswith("snapml")
    return coef, model.intercept_ * (INTERCEPT_SCALING if unscaled else 1)


def _scikit_learn(p):
    strength = p.l1 + p.l2
    ratio, C = p.l1 / strength, 1 / (strength * p.n_rows)
    common = {"fit_intercept": p.intercept, "max_iter": MANY}
    small_hessian = p.X.shape[1] * (len(np.unique(p.y)) if p.loss == "multinomial" else 1) < 12_000

    def each(model, solvers, **fixed):
        return {
            f"sklearn {name}": lambda tol, _, own=own: model(tol=tol, **common, **fixed, **own)
            for name, own in solvers.items()
        }

    def named(*solvers):
        return {name: {"solver": name} for name in solvers if small_hessian or "chol" not in name}

    if p.loss == "squared" and p.l1:
        solvers = {"cd gram": {"precompute": not p.sparse}, "cd": {}}
        return each(linear_model.ElasticNet, solvers, alpha=strength, l1_ratio=ratio)
    if p.loss == "squared":
        solvers = named("lsqr", "sparse_cg", "sag") | ({} if p.sparse else named("svd", "saga"))
        solvers |= {} if p.sparse else {"cholesky": {"solver": "cholesky"}}
        return each(linear_model.Ridge, solvers, alpha=p.l2 * p.n_rows)
    if p.loss == "squared_hinge":
        solvers = {"liblinear": {"dual": False}, "liblinear dual": {"dual": True}}
        return each(svm.LinearSVC, solvers, C=C / 2, intercept_scaling=INTERCEPT_SCALING)
    if p.loss == "poisson":
        return each(linear_model.PoissonRegressor, named("newton-cholesky", "lbfgs"), alpha=p.l2)
    solvers = (
        named("saga") if p.l1 else named("newton-cholesky", "newton-cg", "lbfgs", "sag", "saga")
    )
    if p.loss == "logistic":
        liblinear = {
            "solver": "liblinear",
            "intercept_scaling": INTERCEPT_SCALING * (10 if p.l1 else 1),
        }
        solvers |= {"liblinear": liblinear}
        solvers |= {} if p.l1 else {"liblinear dual": liblinear | {"dual": True}}
    return each(linear_model.LogisticRegression, solvers, C=C, l1_ratio=ratio)


def _cyanure(p):
    losses = {
        "logistic": "logistic",
        "squared_hinge": "sqhinge",
        "multinomial": "multiclass-logistic",
    }
    if p.loss == "poisson":
        return {}
    penalty = {"penalty": "l2", "lambda_1": p.l2}
    if p.l1:
        penalty = {"penalty": "elasticnet" if p.l2 else "l1", "lambda_1": p.l1, "lambda_2": p.l2}
    if p.loss == "squared":
        model = cyanure.estimators.Regression
    else:
        model = partial(cyanure.estimators.Classifier, loss=losses[p.loss])
    options = {"fit_intercept": p.intercept, "max_iter": 5000, "verbose": False, **penalty}
    return {"cyanure": lambda tol, threads: model(tol=tol, n_threads=threads, **options)}


def _glum(p):
    family = {"squared": "normal", "logistic": "binomial", "poisson": "poisson"}.get(p.loss)
    if family is None:
        return {}
    # Its IRLS solvers hold a dense d x d matrix.
    solvers = ["irls-cd" if p.l1 else "irls-ls"] * (p.X.shape[1] < 12_000)
    solvers = solvers if p.l1 else ["lbfgs", *solvers]
    strength = p.l1 + p.l2
    options = {"alpha": strength, "l1_ratio": p.l1 / strength, "fit_intercept": p.intercept}
    return {
        f"glum {solver}": lambda tol, _, solver=solver: glum.GeneralizedLinearRegressor(
            family=family, solver=solver, gradient_tol=tol, max_iter=MANY, **options
        )
        for solver in solvers
    }


def _snap_ml(p):
    models = {
        "squared": partial(snapml.LinearRegression, regularizer=(p.l1 or p.l2) * p.n_rows),
        "logistic": partial(snapml.LogisticRegression, regularizer=(p.l1 or p.l2) * p.n_rows),
        "squared_hinge": partial(
            snapml.SupportVectorMachine, regularizer=2 * p.l2 * p.n_rows, loss="squared_hinge"
        ),
    }
    if p.loss not in models or (p.l1 and p.l2):
        return {}
    options = {
        "fit_intercept": p.intercept,
        "intercept_scaling": INTERCEPT_SCALING,
        "max_iter": MANY,
    }
    if p.l1:
        options |= {"penalty": "l1", "dual": False}
    return {"snapml": lambda tol, threads: models[p.loss](tol=tol, n_jobs=threads, **options)}


def _skglm(p):
    if not p.l1 or p.loss == "multinomial":
        return {}
    options = {"alpha": p.l1 + p.l2, "fit_intercept": p.intercept, "max_iter": 1000}
    if p.loss == "squared":
        ratio = p.l1 / (p.l1 + p.l2)
        return {"skglm": lambda tol, _: skglm.ElasticNet(l1_ratio=ratio, tol=tol, **options)}
    return {"skglm": lambda tol, _: skglm.SparseLogisticRegression(tol=tol, **options)}


def _intel(p):
    """What scikit-learn-intelex does itself; the rest it passes on to scikit-learn."""
    if intel is None or p.l1 or p.sparse:
        return {}
    options = {"fit_intercept": p.intercept}
    if p.loss == "squared":
        ridge = partial(intel.Ridge, alpha=p.l2 * p.n_rows, **options)
        return {"intelex": lambda _, threads: ridge(n_jobs=threads)}
    if p.loss not in ("logistic", "multinomial"):
        return {}
    model = partial(intel.LogisticRegression, C=1 / (p.l2 * p.n_rows), max_iter=MANY, **options)
    return {
        f"intelex {solver}": lambda tol, threads, solver=solver: model(
            solver=solver, tol=tol, n_jobs=threads
        )
        for solver in ("newton-cg", "lbfgs")
    }


class Multicore:
    """Multi-core LIBLINEAR. It is handed CSR, which it takes fastest."""

    def __init__(self, problem, rows, solver, tol, threads):
        self.p, self.rows = problem, rows
        C = (1 if problem.loss == "logistic" else 0.5) / (
            (problem.l1 or problem.l2) * rows.shape[0]
        )
        self.options = f"-q -s {solver} -c {C!r} -e {tol!r} -m {threads}"
        # Its primal solvers can leave the intercept without a penalty.
        self.bias = INTERCEPT_SCALING if solver == 1 else 1
        if problem.intercept:
            self.options += f" -B {self.bias}" + " -R" * (solver != 1)

    def fit(self, _, y):
        target = y if self.p.loss == "squared" else 2 * y - 1
        regression = " -p 0" * (self.p.loss == "squared")
        model = liblinearutil.train(target, self.rows, self.options + regression)
        width = self.rows.shape[1]
        found = np.ctypeslib.as_array(model.w, (width + self.p.intercept,)).copy()
        found *= 1 if regression else model.label[0]
        self.coef_, self.intercept_ = found[:width], found[width:] * self.bias
        return self


def _multicore(p):
    solvers = {"logistic": {"": 0}, "squared_hinge": {"": 2, " dual": 1}, "squared": {"": 11}}
    if p.l1:
        solvers = {} if p.l2 else {"logistic": {"": 6}, "squared_hinge": {"": 5}}
    if p.loss not in solvers:
        return {}
    rows = scipy.sparse.csr_matrix(p.X, dtype=float)
    return {
        f"LIBLINEAR multicore{name}": partial(Multicore, p, rows, solver)
        for name, solver in solvers[p.loss].items()
    }
