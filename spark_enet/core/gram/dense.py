"""A Gram matrix that is held whole: as it is, or by the triangle of a QR factorization."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_enet.core.data.joint import residual_vector
from spark_enet.core.data.matrices import Array
from spark_enet.core.gram.base import Gram
from spark_enet.core.linalg import Factor
from spark_enet.core.model.penalty import Penalty

ILL_CONDITIONED = 1e10  # beyond this condition number, fewer than six digits are left


@dataclass(frozen=True)
class DenseGram(Gram):
    """`matrix` is A itself."""

    matrix: Array

    @property
    def hessian(self) -> Array:
        return self.matrix[:-1, :-1]

    def gradient(self, theta: Array) -> Array:
        return -(self.matrix[:-1] @ residual_vector(theta))

    def squares(self, vectors: Array) -> Array:
        return np.sum(vectors * (self.matrix[: len(vectors), : len(vectors)] @ vectors), axis=0)

    def gradient_noise(self, theta: Array) -> float:
        return 1e-14 * (1.0 + float(np.abs(theta).max(initial=0.0)))

    def factor(self, diagonal: Array | float, *, keep: Array | None = None, damp: bool = False) -> Factor:
        return Factor.of(self.hessian, diagonal, keep=keep, damp=damp)

    def factor_numbers(self, ridge: Array, keep: Array | None = None) -> Factor:
        return self.factor(ridge, keep=keep)

    def inverse_diagonal(self, ridge: Array, last: Array) -> Array:
        factor, targets = self.factor(ridge), np.column_stack([np.eye(len(ridge)), last])
        forms = np.sum(factor.whiten(targets) ** 2, axis=0)
        if factor.nullity:
            solved = factor.solve(targets)
            lost = np.abs(self.hessian @ solved + ridge[:, None] * solved - targets).max(axis=0)
            forms[lost > 1e-6 * np.maximum(np.abs(targets).max(axis=0), 1.0)] = np.nan
        return forms

    def with_ridge(self, ridge: Array) -> DenseGram:
        """With ridge @ ridge' added to the Hessian, in place. The ridge is p by k."""
        if ridge.size:
            self.matrix[:-1, :-1] += ridge @ ridge.T
        return self

    def around(self, theta: Array, value: float, gradient: Array, ridge: Array) -> DenseGram:
        """The quadratic with the given value and gradient at theta, and this Hessian plus ridge @ ridge'."""
        matrix = DenseGram(self.matrix.copy()).with_ridge(ridge).matrix
        product = matrix[:-1, :-1] @ theta
        matrix[-1, :-1] = matrix[:-1, -1] = product - gradient
        matrix[-1, -1] = 2.0 * value + theta @ (product - 2.0 * gradient)
        return DenseGram(matrix)

    def tilted(self, theta: Array, gradient: Array, eliminated: Array) -> DenseGram:
        matrix = self.matrix.copy()
        matrix[:-1, :-1] -= np.outer(eliminated, eliminated)
        return DenseGram(matrix).around(theta, 0.0, gradient, np.zeros(0))

    def loses_digits(self, penalty: Penalty, used: Array) -> bool:
        """A Gram matrix squares the condition number. The label may also lean on a direction that it has lost.

        A direction of curvature c has a gradient of up to sqrt(c), which outlives c itself. With features that really
        are collinear that gradient is rounding, and otherwise it is not.
        """
        # No coefficient goes far along a flat direction against a penalty that outweighs its curvature or its gradient.
        if ((penalty.l2 > len(used) / ILL_CONDITIONED) | (penalty.l1 > 10 / ILL_CONDITIONED**0.5))[used].all():
            return False
        factor = self.factor(penalty.l2)
        if factor.condition > ILL_CONDITIONED or not factor.nullity:
            return factor.condition > ILL_CONDITIONED
        theta = -factor.solve(self.gradient(np.zeros(len(used))))
        theta -= factor.solve(self.gradient(theta) + penalty.l2 * theta)
        return bool(np.abs(self.gradient(theta) + penalty.l2 * theta).max() > 10 * self.gradient_noise(theta))


@dataclass(frozen=True)
class QRGram(DenseGram):
    """The loss as |Rv|^2 / 2, which keeps the directions that are too flat for A = R'R to hold."""

    root: Array

    def gradient(self, theta: Array) -> Array:
        return -(self.root @ residual_vector(theta)) @ self.root[:, :-1]

    def squares(self, vectors: Array) -> Array:
        return np.sum((self.root[:, : len(vectors)] @ vectors) ** 2, axis=0)

    def gradient_noise(self, theta: Array) -> float:
        """Along the flat directions, where it matters, the rounding of a large theta cancels."""
        return 1e-15

    def factor(self, diagonal: Array | float, *, keep: Array | None = None, damp: bool = False) -> Factor:
        return Factor.of_root(self.root[:, :-1], diagonal, keep=keep, damp=damp)
