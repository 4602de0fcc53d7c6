"""A Gram matrix that is never made dense, and conjugate gradients in place of its factors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from spark_enet.core.data.joint import JointScaling, residual_vector
from spark_enet.core.data.matrices import Array, Matrix, entry_rows, spread
from spark_enet.core.data.sparse_moments import SparseMoments
from spark_enet.core.gram.base import Gram
from spark_enet.core.gram.dense import DenseGram
from spark_enet.core.linalg import Factor
from spark_enet.core.model.penalty import Penalty
from spark_enet.core.streams import stream
from spark_enet.limits import DENSE_FEATURES

NOISE = 1e-12  # sums over a sparse matrix's rows are sequential, and less accurate than BLAS's
MOST_STEPS = 500  # of conjugate gradients
RIDGE = 1e-11  # for the inverse; it moves only the variances of coefficients that the data leaves open
OPEN = 1e-6  # a larger entry in a null vector marks such a coefficient
MOST_OTHERS = 3000  # features beside the longest run of levels, in a table too wide to factor whole


@dataclass(frozen=True)
class SparseGram(Gram):
    """A = D (U + U') D + diag(extra) + shift shift' - drift drift' - eliminated eliminated'.

    U is the sparse upper triangle `matrix`, and D is diag(`inverse`). The vectors have p + 1 entries. `linear` is added
    to the gradient. The `numbers` are the centred columns, which are the ones that may be nearly collinear.
    """

    matrix: Matrix
    inverse: Array
    extra: Array
    shift: Array
    drift: Array
    numbers: Array
    eliminated: Array
    linear: Array

    @classmethod
    def of(cls, scaling: JointScaling, table: SparseMoments) -> SparseGram:
        inverse = scaling.inverse
        return cls(
            matrix=table.products,
            inverse=inverse,
            extra=np.append(~scaling.used, 0.0) - table.products.diagonal() * inverse**2,
            shift=(table.mean - scaling.origin) * inverse,
            drift=table.drift * inverse,
            numbers=np.append((table.center[:-1] != 0) & scaling.used, False),
            eliminated=np.zeros_like(inverse),
            linear=np.zeros_like(inverse),
        )

    def times(self, vector: Array) -> Array:
        """A @ vector."""
        scaled = vector * self.inverse
        product = self.matrix @ scaled
        product += self._lower @ scaled
        product *= self.inverse
        product -= self.eliminated * (self.eliminated @ vector)
        return product + self.extra * vector + self.shift * (self.shift @ vector) - self.drift * (self.drift @ vector)

    @cached_property
    def _lower(self) -> Matrix:
        return self.matrix.T

    @cached_property
    def diagonal(self) -> Array:
        stored = 2 * self.matrix.diagonal() * self.inverse**2
        return stored + self.extra + self.shift**2 - self.drift**2 - self.eliminated**2

    def gradient(self, theta: Array) -> Array:
        return (self.linear - self.times(residual_vector(theta)))[:-1]

    def squares(self, vectors: Array) -> Array:
        if vectors.ndim > 1:
            return np.array([self.squares(vector) for vector in vectors.T])
        vector = vectors if len(vectors) == len(self.inverse) else np.append(vectors, 0.0)
        return vector @ self.times(vector)

    def gradient_noise(self, theta: Array) -> float:
        return NOISE * (1.0 + float(np.abs(theta).max(initial=0.0)))

    def tilted(self, theta: Array, gradient: Array, eliminated: Array) -> SparseGram:
        flatter = replace(self, eliminated=np.append(eliminated, 0.0))
        return replace(flatter, linear=np.append(gradient - flatter.gradient(theta), 0.0))

    def only(self, keep: Array) -> SparseGram:
        """The loss of some of the features."""
        kept = np.flatnonzero(np.append(keep, True))
        names = ("inverse", "extra", "shift", "drift", "numbers", "eliminated", "linear")
        return replace(self, matrix=self.matrix[kept][:, kept], **{name: getattr(self, name)[kept] for name in names})

    def dense(self) -> DenseGram:
        matrix = (self.matrix + self._lower).toarray()
        matrix *= self.inverse
        for start in range(0, len(matrix), 128):  # in panels, so that no second p by p matrix is needed
            rows = slice(start, start + 128)
            matrix[rows] *= self.inverse[rows, None]
            matrix[rows] += np.outer(self.shift[rows], self.shift) - np.outer(self.drift[rows], self.drift)
            matrix[rows] -= np.outer(self.eliminated[rows], self.eliminated)
        np.fill_diagonal(matrix, self.diagonal)
        matrix[-1, :-1] = matrix[:-1, -1] = matrix[-1, :-1] - self.linear[:-1]
        return DenseGram(matrix)

    @cached_property
    def _of_numbers(self) -> DenseGram:
        return self.only(self.numbers[:-1]).dense()

    def factor(self, diagonal: Array | float, *, keep: Array | None = None, damp: bool = False) -> ConjugateGradients:
        width = len(self.inverse) - 1
        keep = np.ones(width, dtype=bool) if keep is None else keep
        return ConjugateGradients(self, np.broadcast_to(diagonal, width), keep)

    def factor_numbers(self, ridge: Array, keep: Array | None = None) -> Factor:
        numbers = self.numbers[:-1]
        return self._of_numbers.factor(ridge[numbers], keep=None if keep is None else keep[numbers])

    def loses_digits(self, penalty: Penalty, used: Array) -> bool:
        numbers, qr_is_possible = self.numbers[:-1], len(used) <= DENSE_FEATURES
        return qr_is_possible and self._of_numbers.loses_digits(penalty.only(numbers), used[numbers])

    def inverse_diagonal(self, ridge: Array, last: Array) -> Array | None:
        if (forms := _inverse_diagonal(self._with_intercept(ridge + RIDGE), last)) is None:
            return None
        null = self.factor(ridge).null_part(stream(0, "null").standard_normal(len(ridge)))
        is_open = np.abs(null) > OPEN
        moves_last = abs(null[is_open] @ last[is_open]) > OPEN * np.linalg.norm(last[is_open])
        return np.where(np.append(is_open, moves_last), np.nan, forms)

    def _with_intercept(self, ridge: Array) -> Matrix:
        """A sparse matrix from which eliminating the last row and column leaves the Hessian plus diag(ridge).

        With an intercept, that row is the intercept's. Taking it out first would make the levels' block dense.
        """
        width, scale = len(ridge), sparse.diags(self.inverse[:-1])
        half, drift = scale @ self.matrix[:width, :width] @ scale, self.drift[:-1]
        if self.shift.any():  # without one, the numbers go back from their center to zero
            center = (self.shift - self.drift)[:-1] * self.numbers[:-1]
            at = np.flatnonzero(center)
            half = half + spread(np.outer(drift + center / 2, center[at]), at, width)
            drift = np.zeros_like(drift)
        features, border = half + half.T + sparse.diags(self.extra[:-1] + ridge), sparse.csr_matrix(drift)
        return sparse.bmat([[features, border.T], [border, sparse.eye(1)]], "csr")


class ConjugateGradients:
    """Solves with the Hessian plus diag(ridge) on the features `keep`.

    A singular system gets about its shortest solution. The preconditioner is the numbers' own factor, and
    the diagonal for the levels.
    """

    def __init__(self, gram: SparseGram, ridge: Array, keep: Array) -> None:
        numbers = gram.numbers[:-1]
        self.block = gram.factor_numbers(ridge, keep)
        self.numbers, self.ridge, self.steps = np.flatnonzero(numbers[keep]), ridge[keep], 0
        self.jacobi = 1.0 / np.maximum(gram.diagonal[:-1] + ridge, NOISE)[keep]
        few = 3 * np.count_nonzero(keep) < len(keep)  # then a copy of their part pays
        self.gram = gram.only(keep) if few else gram
        self.at = np.arange(len(self.ridge)) if few else np.flatnonzero(keep)

    def times(self, vector: Array) -> Array:
        full = np.zeros(len(self.gram.inverse))
        full[self.at] = vector
        return self.gram.times(full)[self.at] + self.ridge * vector

    def _preconditioned(self, residual: Array) -> Array:
        scaled = residual * self.jacobi
        scaled[self.numbers] = self.block.solve(residual[self.numbers])
        return scaled

    def solve(self, target: Array, left: float | None = None) -> Array:
        """Conjugate gradients, until no entry of the residual is larger than `left`, or for MOST_STEPS."""
        left = max(1e-10 * np.abs(target).max(initial=0.0), NOISE) if left is None else left
        solution, direction = np.zeros((2, len(target)))
        residual, before = target.copy(), np.inf
        for _ in range(MOST_STEPS):
            scaled = self._preconditioned(residual)
            if np.abs(residual).max(initial=0.0) <= left or (size := float(residual @ scaled)) <= 0:
                break
            direction, before = scaled + size / before * direction, size
            product = self.times(direction)
            self.steps += 1
            if (curvature := direction @ product) <= NOISE * (direction @ direction):
                break
            solution += size / curvature * direction
            residual -= size / curvature * product
        return solution

    def null_part(self, vector: Array) -> Array:
        """The vector's part in the null space; or in directions too flat to tell from it."""
        if (self.ridge > NOISE).all():
            return 0 * vector
        for _ in range(4):
            vector = vector - self.solve(self.times(vector), 100 * NOISE)
        return vector


def _inverse_diagonal(matrix: Matrix, last: Array) -> Array | None:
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
