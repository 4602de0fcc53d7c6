"""The least-squares loss as a quadratic form."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Protocol

from spark_enet.core.data.joint import residual_vector
from spark_enet.core.data.matrices import Array
from spark_enet.core.linalg import Factor
from spark_enet.core.model.penalty import Penalty


class Solver(Protocol):
    """H^-1 @ target, for a matrix H that has been factored or that can be multiplied by."""

    def solve(self, target: Array) -> Array: ...


class Gram(ABC):
    """The (p + 1) by (p + 1) second moment A of the standardized (x, y).

    The loss at the coefficients theta is v'Av / 2, for v = (-theta, 1). Its Hessian is the features' block of A.
    """

    @abstractmethod
    def gradient(self, theta: Array) -> Array:
        """-(A v), without the label's entry."""

    @abstractmethod
    def squares(self, vectors: Array) -> Array:
        """v'Av for a vector or for each column. One with p entries is a step in theta."""

    def value(self, theta: Array) -> float:
        return 0.5 * float(self.squares(residual_vector(theta)))

    @abstractmethod
    def gradient_noise(self, theta: Array) -> float:
        """How large rounding alone can make an entry of the gradient."""

    @abstractmethod
    def factor(self, diagonal: Array | float, *, keep: Array | None = None, damp: bool = False) -> Solver:
        """Solves with the Hessian plus diag(diagonal), on the features `keep`. `Factor.of` explains `damp`."""

    @abstractmethod
    def inverse_diagonal(self, ridge: Array, last: Array) -> Array | None:
        """For H = the Hessian + diag(ridge): the diagonal of H^-1, and then last' H^-1 last.

        An entry that collinear features leave open is NaN. All is None if it would cost too much.
        """

    @abstractmethod
    def tilted(self, theta: Array, gradient: Array, eliminated: Array) -> Gram:
        """The quadratic with the given gradient at theta, and this Hessian less eliminated @ eliminated'."""

    @abstractmethod
    def factor_numbers(self, ridge: Array, keep: Array | None = None) -> Factor:
        """`factor` for the features that may be nearly collinear. Sparse levels are so exactly, or not at all."""

    @abstractmethod
    def loses_digits(self, penalty: Penalty, used: Array) -> bool:
        """Whether this form is too coarse for a fit of the `used` features, and a QR factorization would do better."""
