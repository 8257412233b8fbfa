"""The options of `minimize`, checked."""

from functools import cached_property
from typing import Any

from slbfgs._support import checks
from slbfgs._support.records import record

_STEPS = {"step_size", "batch_size", "epoch_length"}
_CURVATURE = {"hessian_batch_size", "memory", "update_interval"}
HONOURED = {
    "auto": _STEPS | _CURVATURE | {"anchor"},
    "slbfgs": _STEPS | _CURVATURE | {"anchor"},
    "svrg": _STEPS | {"anchor"},
    "sqn": _STEPS | _CURVATURE | {"schedule"},
    "sgd": _STEPS | {"schedule"},
}
SCHEDULES = {"constant": 0.0, "1/sqrt(t)": 0.5, "1/t": 1.0}  # the power of t
ANCHORS = ("last", "random", "average")


@record
class Options:
    """All that shapes the iterates. None leaves the choice to the method."""

    method: str = "auto"
    step_size: float | None = None
    batch_size: int | None = None
    hessian_batch_size: int | None = None
    memory: int | None = None
    update_interval: int | None = None
    epoch_length: int | None = None
    schedule: str | None = None
    anchor: str | None = None

    @classmethod
    def check(cls, method: Any, n_rows: int, **options: Any) -> "Options":
        checks.choice("method", method, HONOURED)
        given = {name: value for name, value in options.items() if value is not None}
        for name, value in given.items():
            if name == "step_size":
                given[name] = checks.number(name, value, positive=True)
            elif name in ("schedule", "anchor"):
                checks.choice(name, value, SCHEDULES if name == "schedule" else ANCHORS)
            else:
                given[name] = checks.integer(name, value)
                if name.endswith("batch_size") and value > n_rows:
                    raise ValueError(f"{name} is {value}, but there are only {n_rows} rows")
            # A constant step is what the methods without a schedule take anyway.
            if name not in HONOURED[method] and (name, method, value) not in _AS_IT_IS:
                users = ", ".join(repr(other) for other in HONOURED if name in HONOURED[other])
                raise ValueError(
                    f"method={method!r} cannot honour {name}={value!r}; it is for {users}"
                )
        if method not in ("auto", "slbfgs") and "step_size" not in given:
            raise ValueError(f'method={method!r} needs a step_size; "auto" and "slbfgs" need none')
        return cls(method, **given)

    @property
    def published(self) -> bool:
        return self.method != "auto" and self.step_size is not None

    @cached_property
    def automatic(self) -> bool:
        """Whether every choice is left to the method."""
        return self.given().keys() <= {"method", "schedule"}

    def given(self) -> dict[str, Any]:
        values = ((name, getattr(self, name)) for name in self.__dataclass_fields__)
        return {name: value for name, value in values if value is not None}


_AS_IT_IS = {("schedule", method, "constant") for method in ("slbfgs", "svrg")}
