"""The diagonal of a sparse Gram matrix's inverse, for standard errors."""

import numpy as np
from scipy import sparse

from spark_enet.core.data.matrices import Array, Matrix, entry_rows, spread
from spark_enet.core.gram.sparse import SparseLoss
from spark_enet.core.linalg import Factor
from spark_enet.core.streams import stream
from spark_enet.limits import DENSE_FEATURES

MOST_OTHERS = 3000  # features beside the longest run of levels, in a table too wide to factor whole
RIDGE = 1e-11  # it moves only the variances of coefficients that the data leaves open
OPEN = 1e-6


def inverse_forms(loss: SparseLoss, ridge: Array, last: Array) -> Array | None:
    """The diagonal of H^-1, then last' H^-1 last, with NaN for what H leaves open; or None if that costs too much.

    The levels of one column never share a row, so their block is diagonal and is eliminated at once.
    """
    width, matrix = len(ridge), _with_intercept(loss, ridge + RIDGE)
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
    null = loss.factor(ridge).unresolved(stream(0, "null").standard_normal(width))
    is_open = np.abs(null) > OPEN
    moves_last = abs(null[is_open] @ last[is_open]) > OPEN * np.linalg.norm(last[is_open])
    return np.where(np.append(is_open, moves_last), np.nan, forms)


def _with_intercept(loss: SparseLoss, ridge: Array) -> Matrix:
    """A sparse matrix from which eliminating the last row and column leaves H.

    With an intercept, that row is the intercept's: taking it out first is what would make the levels' block dense.
    """
    width, scale = len(ridge), sparse.diags(loss.inverse[:-1])
    half, drift = scale @ loss.matrix[:width, :width] @ scale, loss.drift[:-1]
    if loss.shift.any():  # without one, the numbers go back from their center to zero
        center = (loss.shift - loss.drift)[:-1] * loss.numbers[:-1]
        at = np.flatnonzero(center)
        half, drift = half + spread(np.outer(drift + center / 2, center[at]), at, width), 0 * drift
    gram = half + half.T + sparse.diags(loss.extra[:-1] + ridge)
    return sparse.bmat([[gram, sparse.csr_matrix(drift[:, None])], [sparse.csr_matrix(drift), sparse.eye(1)]], "csr")


def _longest_diagonal_run(matrix: Matrix) -> Array:
    """Which neighbouring rows, the last aside, have nothing in each other's columns."""
    rows, first = entry_rows(matrix), np.zeros(matrix.shape[0], dtype=int)
    below = (matrix.indices < rows) & (np.abs(matrix.data) > 0)
    np.maximum.at(first, rows[below], matrix.indices[below] + 1)
    first, positions = np.maximum.accumulate(first), np.arange(len(first))
    end = int(np.argmax((positions - first)[:-1]))
    return (first[end] <= positions) & (positions <= end)
