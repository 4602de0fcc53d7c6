"""The diagonal of a sparse Gram matrix's inverse, for standard errors."""

import numpy as np
from scipy import sparse

from spark_enet.core.data.matrices import Array, Matrix, entry_rows
from spark_enet.core.linalg import Factor
from spark_enet.limits import DENSE_FEATURES

MOST_OTHERS = 3000  # features beside the longest run of levels, in a table too wide to factor whole


def inverse_diagonal(matrix: Matrix, last: Array) -> Array | None:
    """The diagonal of H^-1, then last' H^-1 last; or None if that costs too much.

    H is the Schur complement of the sparse matrix's last entry. The levels of one column never share a row, so their
    block is diagonal, and is eliminated at once.
    """
    width = len(last)
    run = _longest_diagonal_run(matrix)
    if np.count_nonzero(~run) > MOST_OTHERS and width > DENSE_FEATURES:
        return None
    pivots, across = matrix.diagonal()[run], matrix[run][:, ~run]
    weights = (sparse.diags(1.0 / pivots) @ across).tocsr()
    rest = Factor.of((matrix[~run][:, ~run] - across.T @ weights).toarray(), 0.0, damp=True)
    root = np.ascontiguousarray(rest.root_times(np.eye(rest.rank)))
    forms = np.empty(len(run))
    forms[~run] = np.einsum("ij,ij->i", root, root)
    pieces = (weights[start : start + 1024] @ root for start in range(0, len(pivots), 1024))
    forms[run] = 1.0 / pivots + np.concatenate([np.einsum("ij,ij->i", piece, piece) for piece in pieces])
    target = np.append(last, 0.0)
    forms[-1] = target[run] ** 2 @ (1.0 / pivots) + np.sum(((target[~run] - weights.T @ target[run]) @ root) ** 2)
    return forms


def _longest_diagonal_run(matrix: Matrix) -> Array:
    """Which neighbouring rows, the last aside, have nothing in each other's columns."""
    rows, first = entry_rows(matrix), np.zeros(matrix.shape[0], dtype=int)
    below = (matrix.indices < rows) & (np.abs(matrix.data) > 0)
    np.maximum.at(first, rows[below], matrix.indices[below] + 1)
    first, positions = np.maximum.accumulate(first), np.arange(len(first))
    end = int(np.argmax((positions - first)[:-1]))
    return (first[end] <= positions) & (positions <= end)
