"""Why a run ends."""

import enum

from slbfgs._support.records import record
from slbfgs._support.stored import public


@public("slbfgs")
class Status(enum.IntEnum):
    """Why a run ended."""

    CONVERGED = 0
    OUT_OF_BUDGET = 1
    STALLED = 2
    DIVERGED = 3
    INTERRUPTED = 4
    STOPPED = 99  # by the callback; SciPy's number for that


@record
class Ending:
    status: Status
    reason: str

    @property
    def message(self) -> str:
        return f"{self.status.name.capitalize().replace('_', ' ')}: {self.reason}"
