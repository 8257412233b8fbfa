"""A linear model's checked rows, in this process's memory."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from slbfgs._data.compact import faster_forms
from slbfgs._data.dataset import ColumnStats, Dataset, RowArguments
from slbfgs._data.frames.columns import column_names
from slbfgs._data.frames.schema import Schema
from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._data.matrix import (
    as_matrix,
    entries_by_kind,
    refuse_not_finite,
)
from slbfgs._data.table import Scaling, Table
from slbfgs._data.targets import decode, positions
from slbfgs._data.term import DataTerm, ModelSpec
from slbfgs._kernels.rows.indices import renumber_columns
from slbfgs._support.csr import ChosenRows, Csr
from slbfgs._support.types import Array, Matrix, State

T = TypeVar("T")


class InMemoryDataset(Dataset):
    # Where many columns are empty: the data without them, and the numbers of the others.
    # Fitting that gains 4x on wordnet-hashed.
    without_empty_columns: "tuple[InMemoryDataset, Array] | None" = None

    def __init__(self, given: RowArguments):
        self._names, X = column_names(given.X), given.X
        if self._names is not None:
            self.schema, X = Schema.learn(X, given.weight, given.drop_first)
            self._names = self.schema.feature_names if self.schema.has_categories else self._names
        X = as_matrix(X)
        self._whole, self.n_given = X, X.shape[0]  # errors name its rows and columns
        self.table = Table.read(X, given.y, given.weight, given.offset, given.loss, self._names)
        # What a pickle needs of the rows that are left out
        self._given = None if self.table.n_rows == self.n_given else copy.deepcopy(given.per_row)
        # New indices then take no more memory than a few vectors of coefficients.
        if isinstance(X, Csr) and 0 < X.nnz <= 16 * X.shape[1]:
            self._prepare_stored_columns(given, X)
        else:
            self._prepare(given)

    def _prepare_stored_columns(self, given: RowArguments, X: Csr) -> None:
        stored, indices = renumber_columns(X.indices, X.shape[1])
        narrow: Matrix = X._replace(indices=indices, shape=(X.shape[0], len(stored)))
        wide = self.table.X
        if isinstance(wide, ChosenRows):  # its columns are those that any row stores
            narrow = wide._replace(whole=narrow)
        self.table = replace(self.table, X=narrow)
        self._prepare(given)
        reduced = copy.copy(self)
        self.table, self.n_columns = replace(self.table, X=wide, compact=None), X.shape[1]
        if np.count_nonzero(reduced.stats.peak > 0) > 0.8 * self.n_columns:
            self.stats = reduced.stats.widened(stored, self.n_columns)
            self._compact(None)
        else:
            self.without_empty_columns = reduced, stored
            del self.stats  # until something needs it

    @cached_property
    def stats(self) -> ColumnStats:  # type: ignore[override]
        assert self.without_empty_columns is not None
        reduced, stored = self.without_empty_columns
        return reduced.stats.widened(stored, self.n_columns)

    def reduce(
        self, function: Callable[[Table], T], merge: Callable[[T, T], T], n_threads: int = 1
    ) -> T:
        return function(self.table) if self.table.n_rows else cast(T, None)

    def term(self, scaling: Scaling, spec: ModelSpec, n_threads: int) -> DataTerm:
        return InMemoryTerm(self.table.scaled(scaling), scaling.shift, spec, n_threads)

    def arguments(self) -> State:
        table, X = (
            self.table,
            self._whole.to_scipy() if isinstance(self._whole, Csr) else self._whole,
        )
        if self._given is not None:
            return {"X": X} | self._given
        y = table.target if self.classes is None else decode(table.target, self.classes, self.loss)
        if self.classes is not None and (self.classes[1:] < self.classes[:-1]).any():
            y = positions(y, self.classes)  # plain labels would lose their order
        return {"X": X, "y": y, "sample_weight": self._weight, "offset": table.offset}

    def _compact(self, shift: Array | None) -> None:
        X, compact = faster_forms(self.table.X, shift)
        if X is not self.table.X:
            self.table = replace(self.table, X=X)
            self.dense, self.dense_entries, self.row_entries = False, 0, X.nnz / self.n_rows
        if compact is not None:
            self.table = replace(self.table, compact=compact, compact_shift=shift)
            self.dense_entries, self.coded_entries = entries_by_kind(compact)
            self.row_entries = self.dense_entries + self.coded_entries

    def _refuse_not_finite(self) -> None:
        refuse_not_finite(self._whole, self._names)

    def _encode(self, total_weight: float) -> None:
        # Shares times their total would not give the same bits back.
        self._weight = None if isinstance(self.table.weight, float) else self.table.weight
        self.table = self.table.encoded(self.classes, self.loss, total_weight)
