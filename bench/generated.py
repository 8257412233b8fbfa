"""Generated data of the shapes that the paper used."""

import numpy as np
import scipy.sparse


def dense(n_rows, n_columns, rng, dtype=float):
    """Correlated columns on unequal scales, and a noisy linear target."""
    mixing = np.eye(n_columns) + rng.normal(size=(n_columns, n_columns)) / np.sqrt(n_columns)
    scales = 10 ** rng.uniform(0, 3, n_columns)
    X = rng.standard_normal((n_rows, n_columns), dtype) @ (mixing * scales).astype(dtype)
    weights = rng.normal(size=n_columns) / scales / np.sqrt(n_columns)
    return X, X @ weights.astype(dtype) + rng.logistic(size=n_rows)


def power_law(size, count, rng):
    """Ids whose frequencies fall as 1 / (rank + 20)."""
    return (20 * (1 + size / 20) ** rng.random(count) - 20).astype(np.int32).clip(0, size - 1)


def text(n_rows, n_columns, row_entries, rng):
    """Unit rows with power-law column frequencies and idf weights, and noisy labels."""
    draws = int(1.1 * row_entries)  # some fall on the same column
    columns = rng.permutation(n_columns).astype(np.int32)[power_law(n_columns, n_rows * draws, rng)]
    parts = np.ones(len(columns)), columns, draws * np.arange(n_rows + 1, dtype=np.int32)
    X = scipy.sparse.csr_matrix(parts, shape=(n_rows, n_columns))
    X.sum_duplicates()
    X.data *= np.log(n_rows / (1 + np.bincount(X.indices, minlength=n_columns)))[X.indices]
    X.data /= np.repeat(np.sqrt(np.add.reduceat(X.data**2, X.indptr[:-1])), np.diff(X.indptr))
    return X, 1.0 * (3 * X @ rng.normal(size=n_columns) + rng.logistic(size=n_rows) > 0)


def ratings(n_users, n_items, count, rank, rng):
    """About `count` ratings from 1 to 5, sorted, with skewed counts for users and items."""
    activity = rng.lognormal(0, 1.1, n_users)
    draws = np.ceil(1.19 * count * activity / activity.sum()).astype(int)  # some repeat a pair
    left, right = (rng.normal(size=(size, rank)) / rank**0.25 for size in (n_users, n_items))
    parts = []
    for start in range(0, n_users, 2000):
        users = np.repeat(np.arange(start, min(start + 2000, n_users)), draws[start : start + 2000])
        pairs = np.sort(users * n_items + power_law(n_items, len(users), rng))
        users, items = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], n_items)
        scores = 0.6 * np.einsum("ik,ik->i", left[users], right[items]) + 0.8 * rng.normal(
            size=len(users)
        )
        parts.append(
            (
                users.astype(np.int32),
                items.astype(np.int32),
                (3.6 + scores).round().clip(1, 5).astype(np.int8),
            )
        )
    users, items, scores = (np.concatenate(column) for column in zip(*parts, strict=True))
    return users, items, scores.astype(float)
