"""Logistic regression."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import expit, log_softmax, softmax

from slbfgs._problems.linear.problem import LinearModel
from slbfgs._support import checks
from slbfgs._support.stored import public
from slbfgs._support.types import Array
from slbfgs.sklearn._base import l1_share
from slbfgs.sklearn._classification import LinearClassifier, class_weighted
from slbfgs.sklearn._samples import Samples

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:  # before scikit-learn 1.9
    CallbackSupportMixin, with_callbacks = type("NoCallbacks", (), {}), lambda method: method

# The intercept of a class without weight, whose optimum is minus infinity. Its odds are below
# float64's rounding, and its logarithm is still one that a scorer can take.
_ABSENT = -40.0


def _probabilities(margins: Array) -> Array:
    return expit(margins * [-1, 1]) if margins.shape[1] == 1 else softmax(margins, axis=1)


def _log_probabilities(margins: Array) -> Array:
    return log_softmax(margins * [0, 1] if margins.shape[1] == 1 else margins, axis=1)


@dataclass(frozen=True)
class ClassProblem:
    """The fit among the classes that can be fitted, and how to put the others back."""

    problem: LinearModel | None  # None if there is only one
    fitted: Array  # which classes those are
    total_weight: float
    n_features: int

    @property
    def rows(self) -> Array:
        """Of `coef_`, for the problem's outputs."""
        return np.flatnonzero(self.fitted) if len(self.fitted) > 2 else np.zeros(1, int)

    def attributes(self, coef: Array | float = 0.0, intercept: Any = 0.0) -> dict[str, Array]:
        """`coef_` and `intercept_`, from the problem's own."""
        binary = len(self.fitted) == 2
        count = 1 if binary else len(self.fitted)
        table, intercepts = np.zeros((count, self.n_features)), np.full(count, _ABSENT)
        table[self.rows], intercepts[self.rows] = coef, intercept
        if binary and self.problem is None:
            intercepts[0] = -_ABSENT if self.fitted[1] else _ABSENT
        return {"coef_": table, "intercept_": intercepts}


class LogisticBase(LinearClassifier):
    penalty: str | None

    def _problem(self, samples: Samples, totals: Array) -> ClassProblem:
        """`totals` are each class's weights in the samples."""
        fitted = (totals > 0) | (not self.fit_intercept)
        loss = "logistic" if len(totals) == 2 else "multinomial"
        problem = self._model(samples, loss, len(totals)) if fitted.sum() != 1 else None
        return ClassProblem(problem, fitted, float(totals.sum()), self._width)

    def _penalties(self, total_weight: float, C: Any, l1_ratio: Any) -> tuple[float, float]:
        """(l2, l1). `penalty`, which scikit-learn has deprecated, overrules `l1_ratio`."""
        strength = 1 / (checks.number("C", C, positive=True, infinite=True) * total_weight)
        if self.penalty is None:
            return 0.0, 0.0
        penalty = checks.choice("penalty", self.penalty, ("deprecated", "l1", "l2", "elasticnet"))
        share = {"l1": 1.0, "l2": 0.0}.get(penalty, l1_ratio)
        share = 0.0 if share is None and penalty == "deprecated" else l1_share(share)
        return (1 - share) * strength, share * strength

    def _fit_one(self, task: ClassProblem, C: Any, l1_ratio: Any, callback: Any = None) -> int:
        penalties = self._penalties(task.total_weight, C, l1_ratio)
        if task.problem is None:
            self.__dict__.update(task.attributes())
            return 0
        problem = task.problem._with_penalty(*penalties)
        coef, intercept, epochs, _ = self._solve(problem, task.rows, callback)
        self.__dict__.update(task.attributes(coef, intercept))
        return epochs

    def predict_proba(self, X: Any) -> Any:
        return self._predict(X, _probabilities)

    def predict_log_proba(self, X: Any) -> Any:
        return self._predict(X, _log_probabilities)


@public("slbfgs.sklearn")
class LogisticRegression(CallbackSupportMixin, LogisticBase):
    """As `sklearn.linear_model.LogisticRegression`; multinomial for more than two classes."""

    C: float
    l1_ratio: float | None

    def __init__(
        self,
        penalty: str | None = "deprecated",
        *,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        dual: bool = False,
        tol: float = 1e-8,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        random_state: Any = None,
        solver: str = "auto",
        max_iter: int = 1000,
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
    ):
        self._store(locals())

    @with_callbacks
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        samples, totals, class_weights = self._read_classes(X, y, sample_weight)
        task = self._problem(class_weighted(samples, class_weights), totals * class_weights)
        with self._reporting(task, X, y, sample_weight) as callback:
            self.n_iter_ = np.array(
                [self._fit_one(task, self.C, self.l1_ratio, callback)], np.int32
            )
        return self

    @contextmanager
    def _reporting(self, task: ClassProblem, X: Any, y: Any, sample_weight: Any) -> Iterator[Any]:
        """Gives the solver's callback, which reports each epoch to those from `set_callbacks`."""
        if not hasattr(self, "_skl_callbacks"):
            yield None
            return
        metadata = None if sample_weight is None else {"sample_weight": sample_weight}
        common = {"estimator": self, "X": X, "y": y, "metadata": metadata}
        fit = self._init_callback_context(max_subtasks=int(self._limits().max_epochs) + 1)
        fit.call_on_fit_task_begin(**common)

        def begin() -> Any:
            """A task for the next epoch. As in scikit-learn, the last only finds the fit done."""
            epoch = fit.subcontext(task_name="epoch")
            epoch.call_on_fit_task_begin(**common)
            return epoch

        def report(so_far: Any) -> None:
            assert task.problem is not None
            state = task.attributes(*task.problem.unpack(so_far.x))
            if running.pop().call_on_fit_task_end(**common, reconstruction_attributes=state):
                raise StopIteration
            running.append(begin())

        running = [begin()]
        yield report
        for context in (*running, fit):
            context.call_on_fit_task_end(**common, reconstruction_attributes={})
