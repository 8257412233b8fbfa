"""A PyTorch module and a loss as a `FiniteSum`. It needs the extra slbfgs[torch]."""

import copy
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from slbfgs._kernels.threads import blas_limit
from slbfgs._problems.finite_sum.problem import FiniteSum
from slbfgs._support import checks
from slbfgs._support.types import Array, State

try:
    import torch
except ImportError as error:
    raise ImportError("slbfgs.torch needs PyTorch, from the extra slbfgs[torch]") from error

__all__ = ["problem"]


def problem(module: Any, loss: Callable[..., Any], X: Any, y: Any, *, l2: float = 0.0) -> FiniteSum:
    """The mean of `loss(module(X), y)` plus l2/2 |x|^2, over the parameters that require gradients.

    Parameters
    ----------
    module : torch.nn.Module on the CPU, in float64 or float32
        A copy is evaluated, in `eval` mode. Its present parameters are the default start.
    loss : callable
        Gives the mean over a batch, or one value a row.
    X, y : tensors or arrays, with a row for each sample along their first axis

    Returns
    -------
    FiniteSum
        Its `unpack(x)` loads x into the module, and returns the module.
    """
    return _ModuleProblem(module, loss, X, y, l2)


class _ModuleProblem(FiniteSum):
    def __init__(
        self, module: Any, loss: Any, X: Any, y: Any, l2: float, start: Array | None = None
    ):
        dtype = _checked_dtype(module)
        if not callable(loss):
            raise TypeError(f"loss must be callable, not {loss!r}")
        if getattr(loss, "reduction", None) == "sum":
            raise ValueError('loss must give a mean or one value a row, but has reduction="sum"')
        self._module, self._loss, self._l2 = module, loss, checks.number("l2", l2)
        self._X, self._y = _rows("X", X, dtype), _rows("y", y, dtype)
        if len(self._y) != len(self._X):
            raise ValueError(f"y has {len(self._y)} rows, but X has {len(self._X)}")
        self._copy, self._lock = copy.deepcopy(module).eval(), threading.Lock()
        self._parameters = _trainable(self._copy)
        flat = torch.cat([each.detach().reshape(-1) for each in self._parameters])
        self._start = flat.double().numpy() if start is None else start
        super().__init__(self._evaluate, n_samples=len(self._X), n_params=len(flat))

    def __getstate__(self) -> State:
        given = {"module": self._module, "loss": self._loss, "X": self._X, "y": self._y}
        return given | {"l2": self._l2, "start": self._start}

    def unpack(self, x: Any) -> Any:
        """Load x into the module, and return the module."""
        _load(checks.parameters("x", x, self.n_params), _trainable(self._module))
        return self._module

    def _evaluate(self, x: Array, rows: Array) -> tuple[float, Array]:
        index = torch.from_numpy(rows)
        with self._lock, torch.enable_grad():
            _load(x, self._parameters)
            output = self._copy(self._X.index_select(0, index))
            value = self._loss(output, self._y.index_select(0, index)).mean()
            parts = torch.autograd.grad(value, self._parameters, materialize_grads=True)
        gradient = torch.cat([part.reshape(-1) for part in parts]).numpy()
        gradient += self._l2 * x  # in the module's precision, which the solver reads from it
        return value.item() + self._l2 / 2 * float(x @ x), gradient

    @contextmanager
    def _blas_limit(self, n_threads: int) -> Iterator[None]:
        """PyTorch's pool gets the cores, since two spinning pools slow each other."""
        before = torch.get_num_threads()
        torch.set_num_threads(n_threads)
        try:
            with blas_limit(1):
                yield
        finally:
            torch.set_num_threads(before)


def _trainable(module: Any) -> list[Any]:
    return [each for each in module.parameters() if each.requires_grad]


def _checked_dtype(module: Any) -> Any:
    if not isinstance(module, torch.nn.Module):
        raise TypeError(f"module must be a torch.nn.Module, not {type(module).__name__}")
    kinds = {(each.dtype, each.device.type) for each in _trainable(module)}
    if not kinds:
        raise ValueError("module has no parameter that requires a gradient")
    if kinds not in ({(torch.float64, "cpu")}, {(torch.float32, "cpu")}):
        raise ValueError(f"module must be all float64 or all float32 on the CPU, but has {kinds}")
    return kinds.pop()[0]


def _rows(name: str, values: Any, dtype: Any) -> Any:
    """Floats in the module's precision; integers, such as labels or ids, as they are."""
    if not isinstance(values, torch.Tensor):
        array = checks.plain_array(name, values)
        if array.dtype.kind not in "fiub":
            array = checks.real_array(name, array)
        values = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    if values.ndim == 0 or len(values) == 0:
        raise ValueError(f"{name} must have rows, but has shape {tuple(values.shape)}")
    values = values.detach().cpu()
    if values.is_floating_point():
        values = values.to(dtype)
        checks.finite(name, values.numpy())
    return values


def _load(x: Array, parameters: list[Any]) -> None:
    parts = torch.tensor(x).split([each.numel() for each in parameters])
    with torch.no_grad():
        for each, part in zip(parameters, parts, strict=True):
            each.copy_(part.view(each.shape))
