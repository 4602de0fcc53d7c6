"""A least-squares loss whose p by p matrix is never formed, and conjugate gradients in place of its factors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spark_enet.core.data.matrices import Array, Matrix
from spark_enet.core.data.moments import Moments
from spark_enet.core.data.sparse_moments import SparseMoments
from spark_enet.core.linalg import Factor
from spark_enet.core.model.objective import Loss, Scaling, residual_vector
from spark_enet.limits import DENSE_FEATURES

SMALL_WIDTH = 1000  # up to here a factorization takes no time
MOST_STEPS = 500
NOISE = 1e-12  # sums over a sparse matrix's rows are sequential, and less accurate than BLAS's


def exact_loss(scaling: Scaling, table: Moments) -> Loss:
    width = table.width
    is_sparse = isinstance(table, SparseMoments) and width > SMALL_WIDTH and 4 * table.products.nnz < width**2
    return SparseLoss.of(scaling, table) if is_sparse or width > DENSE_FEATURES else scaling.loss(table)  # type: ignore[arg-type]


@dataclass(frozen=True)
class SparseLoss(Loss):
    """A = D (U + U') D + diag(extra) + shift shift' - drift drift' - less less', for the upper triangle U in `matrix`.

    The `numbers` are the centred columns, which are the ones that may be nearly collinear.
    """

    matrix: Matrix
    inverse: Array  # D
    extra: Array
    shift: Array
    drift: Array
    numbers: Array
    less: Array
    linear: Array  # added to the gradient

    @classmethod
    def of(cls, scaling: Scaling, table: SparseMoments) -> SparseLoss:
        inverse = scaling.inverse
        extra = np.append(~scaling.used, 0.0) - table.products.diagonal() * inverse**2
        numbers = np.append((table.center[:-1] != 0) & scaling.used, False)
        return cls(
            table.products,
            inverse,
            extra,
            (table.mean - scaling.origin) * inverse,
            table.drift * inverse,
            numbers,
            0 * inverse,
            0 * inverse,
        )

    def times(self, vector: Array) -> Array:
        scaled = vector * self.inverse
        product = self.matrix @ scaled
        product += self._lower @ scaled
        product *= self.inverse
        product -= self.less * (self.less @ vector)
        return product + self.extra * vector + self.shift * (self.shift @ vector) - self.drift * (self.drift @ vector)

    @cached_property
    def _lower(self) -> Matrix:
        return self.matrix.T

    @cached_property
    def diagonal(self) -> Array:
        return 2 * self.matrix.diagonal() * self.inverse**2 + self.extra + self.shift**2 - self.drift**2 - self.less**2

    def gradient(self, theta: Array) -> Array:
        return (self.linear - self.times(residual_vector(theta)))[:-1]

    def tilted(self, theta: Array, gradient: Array, less: Array) -> Loss:
        flatter = replace(self, less=np.append(less, 0.0))
        return replace(flatter, linear=np.append(gradient - flatter.gradient(theta), 0.0))

    def squares(self, vectors: Array) -> Array:
        if vectors.ndim > 1:
            return np.array([self.squares(vector) for vector in vectors.T])
        vector = vectors if len(vectors) == len(self.inverse) else np.append(vectors, 0.0)
        return vector @ self.times(vector)

    def gradient_noise(self, theta: Array) -> float:
        return NOISE * (1.0 + float(np.abs(theta).max(initial=0.0)))

    def only(self, keep: Array) -> SparseLoss:
        """The loss of some of the features."""
        kept = np.flatnonzero(np.append(keep, True))
        vectors = {
            name: getattr(self, name)[kept]
            for name in ("inverse", "extra", "shift", "drift", "numbers", "less", "linear")
        }
        return replace(self, matrix=self.matrix[kept][:, kept], **vectors)

    def dense(self) -> Loss:
        matrix = (self.matrix + self._lower).toarray()
        matrix *= self.inverse
        for start in range(0, len(matrix), 128):
            rows = slice(start, start + 128)
            matrix[rows] *= self.inverse[rows, None]
            matrix[rows] += np.outer(self.shift[rows], self.shift) - np.outer(self.drift[rows], self.drift)
            matrix[rows] -= np.outer(self.less[rows], self.less)
        np.fill_diagonal(matrix, self.diagonal)
        matrix[-1, :-1] = matrix[:-1, -1] = matrix[-1, :-1] - self.linear[:-1]
        return Loss(matrix)

    @cached_property
    def of_numbers(self) -> Loss:
        return self.only(self.numbers[:-1]).dense()

    def factor(self, diagonal: Array | float, *, keep: Array | None = None, damp: bool = False) -> Any:
        width = len(self.inverse) - 1
        return Iterative(self, np.broadcast_to(diagonal, width), np.ones(width, dtype=bool) if keep is None else keep)


class Iterative:
    """Solves with gram + diag(ridge) on the features `keep`. A singular system gets about its shortest solution."""

    def __init__(self, loss: SparseLoss, ridge: Array, keep: Array) -> None:
        numbers = loss.numbers[:-1]
        self.block: Factor = loss.of_numbers.factor(ridge[numbers], keep=keep[numbers])
        self.numbers, self.ridge, self.steps = np.flatnonzero(numbers[keep]), ridge[keep], 0
        self.jacobi = 1.0 / np.maximum(loss.diagonal[:-1] + ridge, NOISE)[keep]
        few = 3 * np.count_nonzero(keep) < len(keep)  # then a copy of their part pays
        self.loss = loss.only(keep) if few else loss
        self.at = np.arange(len(self.ridge)) if few else np.flatnonzero(keep)

    def times(self, vector: Array) -> Array:
        full = np.zeros(len(self.loss.inverse))
        full[self.at] = vector
        return self.loss.times(full)[self.at] + self.ridge * vector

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

    def unresolved(self, vector: Array) -> Array:
        """The vector's part in the null space; or in directions too flat to tell from it."""
        if (self.ridge > NOISE).all():
            return 0 * vector
        for _ in range(4):
            vector = vector - self.solve(self.times(vector), 100 * NOISE)
        return vector
