"""Huber's loss with a fitted scale, as Spark has it."""

from dataclasses import dataclass

import numpy as np

from spark_enet.core.data.matrices import Array


@dataclass(frozen=True)
class Huber:
    """A row with the residual r costs s rho(r / s) at the scale s, which is convex in r and s together.

        rho(u) = (1 + u^2) / 2                        for |u| <= epsilon: an inlier
        rho(u) = (1 - epsilon^2) / 2 + epsilon |u|    beyond: an outlier

    Each method takes n residuals in units of the scale, u = r / s, and gives n values.
    """

    epsilon: float

    def psi(self, u: Array) -> Array:
        """rho'(u), the derivative by the residual."""
        return np.clip(u, -self.epsilon, self.epsilon)

    def scale_derivative(self, u: Array) -> Array:
        """rho(u) - u psi(u), the derivative by the scale."""
        return 0.5 * (1.0 - self.psi(u) ** 2)

    def curvature(self, u: Array) -> Array:
        """rho''(u)."""
        return (np.abs(u) <= self.epsilon).astype(float)

    def irls_weight(self, u: Array) -> Array:
        """psi(u) / u. A quadratic with this curvature that touches rho at u lies above it."""
        return self.epsilon / np.maximum(np.abs(u), self.epsilon)
