"""The problems behind the files in tests/stored, which earlier releases wrote.

They are made without a random generator, whose stream NumPy may change.
"""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import scipy.sparse
from scipy.optimize import Bounds

from slbfgs import FiniteSum, LinearModel, MatrixCompletion, losses


def scrambled(rows, columns):
    """Whole numbers from -8 to 8."""
    return np.arange(rows * columns).reshape(rows, columns) ** 2 % 1009 % 17 - 8.0


X = scrambled(60, 4)
LABELS = np.where(np.arange(60) % 3 == 0, "yes", "no")
COUNTS = np.arange(60.0) % 5
WEIGHT = np.arange(60.0) % 4


def log_cosh(x, rows):
    error = (X + X[:, :1])[rows] @ x - COUNTS[rows]
    return np.log(np.cosh(error)).mean(), np.tanh(error) @ (X + X[:, :1])[rows] / len(rows)


def quartic(x, rows):
    error, size = x - np.arange(len(x)) % 3, 1 + np.arange(len(x))
    return 1 + size @ (error**4 + error**2), size * (4 * error**3 + 2 * error)


TALL = scrambled(3000, 40) / 8


def soft_fit(x, rows):
    error = TALL[rows] @ x - rows % 3
    size = np.sqrt(1 + error**2)
    return size.mean() + x @ x / 200, (error / size) @ TALL[rows] / len(rows) + x / 100


def ratings(rows, columns, **options):
    return MatrixCompletion(scipy.sparse.coo_array(scrambled(rows, columns)), l2=1e-3, **options)


def with_ids():
    ids = scipy.sparse.identity(600, format="csr")[np.arange(3000) % 600]
    X = scipy.sparse.hstack([ids, TALL[:, :2]], "csr")
    return LinearModel(X, np.arange(3000) % 7, loss="poisson", l2=1e-4)


def dask_frame():
    frame = dd.from_pandas(pd.DataFrame(X, columns=list("abcd")).assign(y=LABELS), npartitions=2)
    return LinearModel(frame[list("abcd")], frame["y"], loss="logistic", l2=0.01)


PICKLED_PROBLEMS = {
    "dense": lambda: LinearModel(X, LABELS, loss="logistic", l2=0.01, sample_weight=WEIGHT),
    "empty-columns": lambda: LinearModel(
        scipy.sparse.csr_array(np.kron(X, [0, 0, 1, 0, 0])), COUNTS, loss=losses.Huber(0.7), l2=0.1
    ),
    "multinomial": lambda: LinearModel(
        X.astype("f4"),
        COUNTS % 3,
        loss="multinomial",
        l1=[0, 0.01, 0.02, 0.03],
        offset=X[:, :3] / 9,
        bounds=Bounds(-0.02 * np.arange(1, 13).reshape(3, 4), 0.05),
    ),
    "tweedie": lambda: LinearModel(X, COUNTS, loss=losses.Tweedie(1.5), fit_intercept=False),
    "dask-array": lambda: LinearModel(
        da.from_array(X, chunks=(25, 4)), LABELS, loss="logistic", l2=0.01, sample_weight=WEIGHT
    ),
    "dask-frame": dask_frame,
    "completion": lambda: ratings(9, 6, rank=2, biases=True, scale_penalty=True),
    "uncentred": lambda: ratings(9, 6, rank=1, center=False),
    "finite-sum": lambda: FiniteSum(log_cosh, n_samples=60, n_params=4),
}

# For each kind of H0 that format 2 can hold: a problem, and the largest factor that gives it that.
CHECKPOINTED = {
    "diagonal": (
        lambda: LinearModel(scrambled(3000, 40), np.arange(3000) % 3 == 0, loss="logistic", l2=1),
        0,
    ),
    "wide": (
        lambda: LinearModel(scrambled(12, 210), np.arange(12) % 3 == 0, loss="logistic", l2=1),
        3000,
    ),
    "class-blocks": (lambda: LinearModel(X, COUNTS, loss="multinomial", l2=0.01), 10),
    "zero-weights": (PICKLED_PROBLEMS["dense"], 3000),
    "node-blocks": (lambda: ratings(9, 6, rank=2), 3000),
    "shared-blocks": (lambda: ratings(30, 20, rank=1), 3000),
    "probed": (lambda: FiniteSum(quartic, n_samples=1, n_params=2), 3000),
    "scaled": (lambda: FiniteSum(quartic, n_samples=1, n_params=30), 3000),
}


def near_copies():
    return LinearModel(X / 100 + X[:, :1], np.arange(60) % 3, loss="multinomial", l2=1e-7)


def heavy_rows():
    """Few enough for dual sweeps, and too many for a factorisation."""
    rows, columns = np.divmod(np.arange(3100 * 6), 6)
    columns = (rows * (1 + 37 * columns) + columns) % 800 + 800 * columns
    counts = scipy.sparse.csr_array((1.0 + columns % 3, (rows, columns)))
    return LinearModel(counts, np.sin(np.arange(3100)), l2=1e-3)


# What format 3 adds: a problem, and the options of its run.
CHECKPOINTED_3 = {
    "stochastic": (CHECKPOINTED["diagonal"][0], {"method": "slbfgs"}),
    "scatter": (lambda: FiniteSum(soft_fit, n_samples=3000, n_params=40, l1=1e-3), {}),
    "multipliers": (lambda: LinearModel(X, COUNTS, loss=losses.Quantile(0.3), l2=0.01), {}),
    "lasso": (lambda: LinearModel(X, LABELS, loss="logistic", l1=0.01), {}),
    "zero-weights": (PICKLED_PROBLEMS["dense"], {}),
    "bordered": (with_ids, {}),
    "batches-lag": (PICKLED_PROBLEMS["dense"], {}),
    "jams": (lambda: LinearModel(100 * X, X[:, 0] > X[:, 1], loss="squared_hinge", l2=0.01), {}),
    "lower": (heavy_rows, {}),
    "class-heads": (near_copies, {}),
    "solver-tried": (heavy_rows, {}),
    "made-at": (near_copies, {}),
    "sparse": (with_ids, {}),
    "central-path": (lambda: LinearModel(X, LABELS, loss="hinge", l1=0.01), {}),
    "added": (lambda: LinearModel(X, COUNTS, l1=0.01), {}),
    "row-sample": (near_copies, {}),
    "barrier-tried": (lambda: LinearModel(X, LABELS, loss="logistic", bounds=Bounds(0, 1)), {}),
}


def frame():
    kinds = pd.Categorical(np.array(["low", "high", None])[np.arange(60) % 7 % 3], ["low", "high"])
    return pd.DataFrame({"a": X[:, 0], "kind": kinds})


# What the pickles that name only public paths add.
PICKLED_PLAINLY = PICKLED_PROBLEMS | {
    "frame": lambda: LinearModel(
        frame(), pd.Categorical(LABELS, ["yes", "no"], True), loss="hinge", l2=0.1, drop_first=True
    ),
    "counts": lambda: LinearModel(X, COUNTS, loss=losses.NegativeBinomial(0.5)),
    "bounded-sum": lambda: FiniteSum(
        log_cosh, n_samples=60, n_params=4, l1=0.01, bounds=Bounds(0, 1)
    ),
}
