"""Private copies of X, where a fit repays them: without its zeros, or with indicators as codes."""

import numpy as np

from slbfgs._data.matrix import kernel_rows
from slbfgs._kernels.rows.survey import Coder, Sifter
from slbfgs._support.coded import Coded, Compact
from slbfgs._support.csr import Csr, take_rows, whole_of
from slbfgs._support.types import Array, Matrix

_MOST_OF_X = 1 / 4  # of its bytes
_LEAST_ENTRIES = 400_000  # below this, looking costs more than it can save
_NARROW = 2**15  # columns, whose codes fit in 16 bits beside those for no column
_GLANCE, _SAMPLE = 32, 512  # rows
# A code takes about as long as this many numbers. So columns more frequent than its reciprocal
# stay numbers.
_CODE_COST = 4
_SPARE_CODES = 3  # rows outside the sample may have more
# Of a dense X's entries: the most that a sample may show for a sparse copy, and that one may hold.
_SPARSE_SHARE, _MOST_STORED = 1 / 20, 1 / 10
_LEAST_SIFTED = 64  # columns; beside fewer, the rows' starts take too much memory
# Up to so many columns, codes come first: 1.5x on wvs_justifbribe. A wider table needs the solvers
# of sparse rows, which gain 2x to 50x under L1, as on countrypops.
_CODES_FIRST = 400


def faster_forms(X: Matrix, shift: Array | None) -> tuple[Matrix, Coded | None]:
    """X or a sparse copy, and any compact one."""
    codes_first = X.shape[1] <= _CODES_FIRST
    if codes_first and (compact := compact_copy(X, shift)) is not None:
        return X, compact
    if (sparse := sparse_copy(X, shift)) is not None:
        return sparse, compact_copy(sparse, shift)
    return X, None if codes_first else compact_copy(X, shift)


def sparse_copy(X: Matrix, shift: Array | None) -> Csr | None:
    """Of dense rows that are nearly all zeros. On wide one-hot tables it gains 15x."""
    entries, dense = X.shape[0] * X.shape[1], isinstance(whole_of(X), np.ndarray)
    if not dense or entries < _LEAST_ENTRIES or X.shape[1] < _LEAST_SIFTED:
        return None
    stored = (_sample(X, _GLANCE) != 0) | (False if shift is None else shift != 0)
    if np.count_nonzero(stored) > _SPARSE_SHARE * stored.size:
        return None
    parts = Sifter(kernel_rows(X, shift)).run(int(_MOST_STORED * entries))
    return None if parts is None else Csr(*parts, X.shape)


def _sample(X: Matrix, count: int) -> Array:
    return take_rows(X, np.arange(count) * (X.shape[0] - 1) // (count - 1))


def compact_copy(X: Matrix, shift: Array | None) -> Coded | None:
    n_rows, width = X.shape
    whole = whole_of(X)
    if isinstance(whole, Coded) or n_rows < 4 * _SAMPLE:
        return None
    if isinstance(whole, Csr):
        return _from_ones(X) if X is whole else None
    tall = width <= min(n_rows / 4, _NARROW)
    return _from_dense(X, shift) if tall and n_rows * width >= _LEAST_ENTRIES else None


def _from_ones(X: Csr) -> Coded | None:
    """One-hot rows of one length need neither values nor starts.

    That gains 1.3x to 1.8x on flights' ids crossed into 81,000 columns.
    """
    n_rows, width = X.shape
    length, rest = divmod(X.nnz, n_rows)
    if rest or not length or X.data[0] != 1 or (np.diff(X.indptr) != length).any():
        return None
    kind = np.dtype(np.uint16 if width <= _NARROW else np.int32)
    small = kind.itemsize <= _MOST_OF_X * (X.data.itemsize + X.indices.itemsize)
    if not (small or kind == X.indices.dtype) or np.count_nonzero(X.data != 1):
        return None
    codes = X.indices.astype(kind, copy=False).reshape(n_rows, length)
    return Coded(np.empty((n_rows, 0)), np.zeros(0, np.intp), codes, width)


@np.errstate(all="ignore")
def _from_dense(X: Matrix, shift: Array | None) -> Compact | None:
    """A sample says which columns take one value, but for a few rows that take one other."""
    width, given = X.shape[1], whole_of(X).itemsize

    def repaid(numbers: int, codes: int, itemsize: int) -> bool:
        small = numbers * itemsize + 2 * codes <= _MOST_OF_X * width * given
        return small and numbers + _CODE_COST * codes < 0.8 * width

    for count in (_GLANCE, _SAMPLE):
        sample = _sample(X, count)
        moved = sample if shift is None else sample - shift
        entries = np.flatnonzero(moved != 0)
        (rows, columns), values = np.divmod(entries, width), moved.reshape(-1)[entries]
        kept, steps = np.bincount(columns, minlength=width) * _CODE_COST > count, np.zeros(width)
        steps[columns] = values
        kept[columns[values != steps[columns]]] = True
        if not repaid(int(kept.sum()), 1, 4):
            return None
    single = bool(((some := sample[:, kept]).astype(np.float32) == some).all())
    most = int(np.bincount(rows[~kept[columns]], minlength=1).max())
    coder, spare = Coder(kernel_rows(X, shift)), _SPARE_CODES
    for _ in range(3):  # a sweep finds what the sample missed; the next, if new numbers fit float32
        places = np.flatnonzero(kept)
        if not repaid(len(places), most, 4 if single else 8):
            return None
        coder.run(places, single, max(most + spare, 1))
        if coder.most <= most + spare and not (coder.rounded or coder.uneven.any()):
            return Compact(coder.numbers, places, coder.drop_spare_codes(), width, coder.steps)
        kept, single = kept | coder.uneven, single and not coder.rounded
        most, spare = coder.most, 0
    return None
