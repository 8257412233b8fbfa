"""A kinked loss, an L1 penalty and bounds as one list of terms, each two lines that meet at zero.

A term is its weight times the largest of u r over a range of multipliers u, where its residual r is
linear in x. A bound is such a term too, with one line steeper than anything else can pull.
"""

import numpy as np

from slbfgs._interface.abilities import KinkedForm
from slbfgs._interface.constraints import Constraints
from slbfgs._kernels.lbfgs.operators import Operator
from slbfgs._support.types import Array

_OUT_OF_REACH = 1e100  # a bound that moves the margins by more


class Kinks:
    """The rows' terms come first, and then those of single parameters."""

    def __init__(self, form: KinkedForm, limits: Constraints | None):
        self._form, self._limits, self.n_rows = form, limits, len(form.weight)
        places, corners, low, high = _parameter_terms(form, limits)
        self._places, self._corners = places.astype(np.intp), corners
        # Each weighs as much as an average row.
        self.weight = np.append(form.weight, np.full(len(places), 1 / self.n_rows))
        self.low = np.append(form.low, low * self.n_rows)
        self.high = np.append(form.high, high * self.n_rows)

    def residuals(self, x: Array) -> Array:
        return np.append(self._form.residuals(x), x[self._places] - self._corners)

    def moves(self, step: Array) -> Array:
        """Of the residuals."""
        return np.append(self._form.product(step), step[self._places])

    def gradient(self, slopes: Array) -> Array:
        return self._form.column_sums(slopes[: self.n_rows]) + self._by_parameter(slopes)

    def inverse(self, curvature: Array, ridge: Array | float) -> Operator:
        """Of the Hessian with this curvature for each term. It includes l2, and then the ridge."""
        return self._form.inverse(curvature[: self.n_rows], self._by_parameter(curvature) + ridge)

    def snapped(self, x: Array, curvature: Array, usual: Array) -> Array:
        """In the corners whose terms have more than a parameter's `usual` curvature."""
        held = curvature[self.n_rows :] > usual[self._places]
        x = np.where(usual > 0, x, 0.0)
        x[self._places[held]] = self._corners[held]
        return self.feasible(x)

    def feasible(self, x: Array) -> Array:
        return x if self._limits is None else x.clip(self._limits.lower, self._limits.upper)

    def _by_parameter(self, values: Array) -> Array:
        return np.bincount(self._places, values[self.n_rows :], len(self._form.l2))


def _parameter_terms(form: KinkedForm, limits: Constraints | None) -> Array:
    """Four rows: each term's parameter, its corner, and the two ends of its range."""
    if limits is None:
        return np.zeros((4, 0))
    # No row's slope exceeds one, so the loss pulls by no more than a column's size.
    l1, zero = np.minimum(limits.l1, 2 * form.sizes), np.zeros(len(form.l2))
    steep = 2 * (form.sizes + l1 + form.l2 * abs(zero.clip(limits.lower, limits.upper)))
    kinds = (zero, -l1, l1), (limits.lower, -steep, zero), (limits.upper, zero, steep)
    terms = np.hstack([(np.arange(len(l1)), *kind) for kind in kinds])
    near = abs(terms[1]) * np.tile(form.sizes, 3) < _OUT_OF_REACH
    return terms[:, near & (terms[2] < terms[3])]
