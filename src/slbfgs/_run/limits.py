"""How far a run may go, and on how many threads."""

import math
from typing import Any

from slbfgs._kernels.threads import default_threads
from slbfgs._support import checks
from slbfgs._support.records import record

_MOST_THREADS = 1024


@record(kw_only=True)
class Limits:
    tol: float
    max_passes: float
    max_time: float
    max_epochs: float
    n_threads: int

    @classmethod
    def check(
        cls,
        *,
        tol: Any = 1e-8,
        max_passes: Any = 1000,
        max_time: Any = None,
        max_epochs: float = math.inf,
        n_threads: Any = None,
    ) -> "Limits":
        limits = cls(
            tol=checks.number("tol", tol),
            max_passes=checks.number("max_passes", max_passes, positive=True, infinite=True),
            max_time=checks.number(
                "max_time", math.inf if max_time is None else max_time, positive=True, infinite=True
            ),
            max_epochs=max_epochs,
            n_threads=checks.integer(
                "n_threads", default_threads() if n_threads is None else n_threads
            ),
        )
        if limits.n_threads > _MOST_THREADS:
            raise ValueError(f"n_threads must be at most {_MOST_THREADS}, not {n_threads}")
        return limits
