"""The unknowns of a linear model."""

from __future__ import annotations

from dataclasses import dataclass, replace

from spark_enet.core.data.matrices import Array


@dataclass(frozen=True)
class Parameters:
    """p coefficients, an intercept and, if the family has one, a scale; or a step in them, or a gradient by them.

    They are in the data's units or standardized, and `Scaling` converts between the two. They add, scale and take an
    inner product (`@`) as one vector would.
    """

    coefficients: Array
    intercept: float = 0.0
    scale: float = 1.0

    def __add__(self, other: Parameters) -> Parameters:
        coefficients = self.coefficients + other.coefficients
        return Parameters(coefficients, self.intercept + other.intercept, self.scale + other.scale)

    def __sub__(self, other: Parameters) -> Parameters:
        return self + other * -1.0

    def __mul__(self, factor: float) -> Parameters:
        return Parameters(factor * self.coefficients, factor * self.intercept, factor * self.scale)

    def __matmul__(self, other: Parameters) -> float:
        on_coefficients = float(self.coefficients @ other.coefficients)
        return on_coefficients + self.intercept * other.intercept + self.scale * other.scale

    def about(self, origin: Array, predictor_origin: float) -> Parameters:
        """The same model for the features x - origin, and the linear predictor eta - predictor_origin."""
        return replace(self, intercept=self.intercept + float(origin @ self.coefficients) - predictor_origin)


@dataclass(frozen=True)
class Minimum:
    """A fit under one penalty, standardized. That under a neighbouring penalty does best to begin at `warm_start`."""

    parameters: Parameters
    steps: int
    converged: bool
    warm_start: Parameters
