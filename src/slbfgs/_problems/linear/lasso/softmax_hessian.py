"""A softmax's exact Hessian on a few of its parameters, which may each be of any class."""

import itertools

import numpy as np

from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._data.term import Pass
from slbfgs._support.types import Array


def hessian_on(term: InMemoryTerm, at: Pass, parameters: Array) -> Array:
    """Of the loss term, from a Gram matrix for each pair of classes."""
    classes, width = term.spec.outputs, term.table.X.shape[1]
    columns, owners = np.divmod(parameters, classes)
    hessian = np.zeros((len(parameters), len(parameters)))
    pairs = itertools.combinations(range(classes), 2)
    for (one, other), factors in zip(pairs, at.rows.odds.between_pairs(None, 1.0), strict=True):
        places = np.flatnonzero((owners == one) | (owners == other))
        used = np.union1d(columns[places], [0])  # the kernels need a column
        slots = used.searchsorted(columns[places])  # the intercept's is the last
        gram = term.gram_of_some(factors, used[used < width])
        signs = np.where(owners[places] == one, 1.0, -1.0)
        hessian[np.ix_(places, places)] += gram[np.ix_(slots, slots)] * signs * signs[:, None]
    return hessian
