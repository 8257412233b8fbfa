"""What a run returns."""

import numpy as np
from scipy.optimize import OptimizeResult

from slbfgs._support.stored import public


@public("slbfgs")
class ConvergenceWarning(UserWarning):
    """A run ran out of budget, stalled or diverged."""


HISTORY = np.dtype(
    (np.record, [(name, float) for name in ("passes", "seconds", "fun", "grad_norm", "step_size")])
)


@public("slbfgs")
class Result(OptimizeResult):
    """The best finite point that a run saw, and how it got there.

    Attributes
    ----------
    x, fun, jac : the point, and the objective and its gradient there
    success, status, message : whether it converged, a `Status`, and the reason in words
    nit, passes : epochs; and row gradients and row Hessian products, over the number of rows
    work : those passes by kind of work, such as "stochastic L-BFGS" or "Newton steps"
    gap_bound : a proven bound on fun - f*, or None where there is none
    history : a record array of passes, seconds, fun, grad_norm and step_size, one record an epoch
    method : the method's name
    """

    def __repr__(self) -> str:
        bound = "None" if self.gap_bound is None else f"{self.gap_bound:.2e}"
        lines = {
            "message": self.message,
            "success": self.success,
            "fun": f"{self.fun:.12g}",
            "gap_bound": bound,
            "nit": self.nit,
            "passes": f"{self.passes:.1f}",
            "x": np.array2string(self.x, precision=4, threshold=6, edgeitems=2),
        }
        return "\n".join(f"{name:>9}: {text}" for name, text in lines.items())
