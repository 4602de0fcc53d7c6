"""The losses. Each is a function rho of a row's residual r = y - prediction, in units of a scale s.

A row costs s rho(r / s), which is convex in r and s together. A new smooth loss is one more subclass of `Loss`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spark_enet.core.data.matrices import Array

LOSSES: dict[str, type["Loss"]] = {}  # by the value of the param `loss`


@dataclass(frozen=True)
class Loss(ABC):
    """A method that takes `u` takes n residuals over the scale, u = r / s, and gives n values.

    A loss that is not quadratic must have a bounded psi, so that an outlier counts by its side alone.
    """

    epsilon: float  # the param of that name, which a loss may use

    name: ClassVar[str]
    is_quadratic: ClassVar[bool] = False  # then the moments of the rows settle the fit
    has_scale: ClassVar[bool] = False  # then the scale is fitted too, and otherwise it is 1

    def __init_subclass__(cls) -> None:
        LOSSES[cls.name] = cls

    @abstractmethod
    def rho(self, u: Array) -> Array: ...

    @abstractmethod
    def psi(self, u: Array) -> Array:
        """rho'(u), the derivative by the residual."""

    @abstractmethod
    def curvature(self, u: Array) -> Array:
        """rho''(u)."""

    def scale_derivative(self, u: Array) -> Array:
        """rho(u) - u psi(u), the derivative by the scale."""
        return self.rho(u) - u * self.psi(u)

    def irls_weight(self, u: Array) -> Array:
        """psi(u) / u, the weight in iteratively reweighted least squares. That quadratic lies above the loss."""
        return np.divide(self.psi(u), u, out=self.curvature(u), where=u != 0)


class SquaredError(Loss):
    """rho(u) = u^2 / 2."""

    name = "squaredError"
    is_quadratic = True

    def rho(self, u: Array) -> Array:
        return u**2 / 2

    def psi(self, u: Array) -> Array:
        return u

    def curvature(self, u: Array) -> Array:
        return np.ones_like(u)


class Huber(Loss):
    """Huber's loss with a fitted scale, as Spark has it:

    rho(u) = (1 + u^2) / 2                        for an inlier, |u| <= epsilon
    rho(u) = (1 - epsilon^2) / 2 + epsilon |u|    for an outlier
    """

    name = "huber"
    has_scale = True

    def rho(self, u: Array) -> Array:
        return u * self.psi(u) + self.scale_derivative(u)

    def psi(self, u: Array) -> Array:
        return np.clip(u, -self.epsilon, self.epsilon)

    def curvature(self, u: Array) -> Array:
        return (np.abs(u) <= self.epsilon).astype(float)

    def scale_derivative(self, u: Array) -> Array:
        """(1 - psi^2) / 2, in which an outlier's size does not cancel."""
        return 0.5 * (1.0 - self.psi(u) ** 2)
