"""Huber's loss with a fitted scale s, as Spark has it: (s + s H(r / s)) / 2 a row.

H(u) is u^2 up to epsilon and 2 epsilon |u| - epsilon^2 beyond. The loss is convex in r and s together.
"""

from dataclasses import dataclass

import numpy as np

from spark_enet.core.matrices import Array


@dataclass(frozen=True)
class Huber:
    """Each method takes residuals in units of the scale, u = r / s."""

    epsilon: float

    def pull(self, u: Array) -> Array:
        """The derivative by the residual."""
        return np.clip(u, -self.epsilon, self.epsilon)

    def stretch(self, u: Array) -> Array:
        """The derivative by the scale."""
        return 0.5 * (1.0 - self.pull(u) ** 2)

    def value(self, u: Array) -> Array:
        """Over the scale."""
        return self.pull(u) * u + self.stretch(u)

    def is_inside(self, u: Array) -> Array:
        return np.abs(u) <= self.epsilon

    def curvature(self, u: Array, caution: float) -> Array:
        """The second derivative, times the scale. An outlier has none, and gets `caution` times its reweighting weight.

        With a caution of 1 the quadratic lies above the loss, and with 0 it is Newton's.
        """
        return np.where(self.is_inside(u), 1.0, caution * self.epsilon / np.maximum(np.abs(u), self.epsilon))
