"""The user's objective, and the standardized coordinates in which every solver works.

With z = (x, y) standardized and A its second moment, the loss at coefficients theta is v'Av / 2 for v = (-theta, 1).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.centered import Centered
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.linalg import Factor
from spark_enet.core.model.losses import Huber
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.penalty import Constraints, Penalty

CONVENTIONS = ("spark", "sklearn", "paper")


@dataclass(frozen=True)
class Strength:
    reg_param: float
    elastic_net_param: float


UNPENALISED = Strength(0.0, 0.0)


@dataclass(frozen=True)
class Objective:
    """All that defines the problem and its solution, other than the penalty's strength."""

    fit_intercept: bool = True
    standardization: bool = True
    convention: str = "spark"
    smoothing: float = 10.0
    exact_l1: bool = True
    max_iter: int = 100
    tol: float = 1e-6
    loss: str = "squaredError"
    epsilon: float = 1.35
    constraints: Constraints | None = None
    spread: float = 1.0  # on the standard deviations in the penalty: for the Huber loss, Spark's are unbiased

    @property
    def huber(self) -> Huber | None:
        return Huber(self.epsilon) if self.loss == "huber" else None


def residual_vector(theta: Array) -> Array:
    return np.append(-theta, 1.0)


@dataclass(frozen=True)
class Loss:
    """A least-squares loss, held as the (p + 1) by (p + 1) second moment of the standardized (x, y)."""

    matrix: Array

    @property
    def gram(self) -> Array:
        return self.matrix[:-1, :-1]

    def gradient(self, theta: Array) -> Array:
        return -(self.matrix[:-1] @ residual_vector(theta))

    def value(self, theta: Array) -> float:
        return 0.5 * float(self.squares(residual_vector(theta)))

    def squares(self, vectors: Array) -> Array:
        """v'Av for each column v. One without an entry for the label is a step in theta."""
        return np.sum(vectors * (self.matrix[: len(vectors), : len(vectors)] @ vectors), axis=0)

    def factor(self, diagonal: Array | float, *, keep: Array | None = None, damp: bool = False) -> Factor:
        return Factor.of(self.gram, diagonal, keep=keep, damp=damp)

    def gradient_noise(self, theta: Array) -> float:
        """How large rounding alone can make an entry of the gradient."""
        return 1e-14 * (1.0 + float(np.abs(theta).max(initial=0.0)))

    def around(self, theta: Array, value: float, gradient: Array, ridge: Array) -> Loss:
        """The quadratic with this Hessian plus ridge @ ridge', and the given value and gradient at theta."""
        matrix = self.matrix.copy()
        if ridge.size:
            matrix[:-1, :-1] += ridge @ ridge.T
        pull = matrix[:-1, :-1] @ theta
        matrix[-1, :-1] = matrix[:-1, -1] = pull - gradient
        matrix[-1, -1] = 2.0 * value + theta @ (pull - 2.0 * gradient)
        return Loss(matrix)

    def tilted(self, theta: Array, gradient: Array, less: Array) -> Loss:
        """A quadratic with this Hessian less the square of a vector, and the given gradient at theta."""
        matrix = self.matrix.copy()
        matrix[:-1, :-1] -= np.outer(less, less)
        return Loss(matrix).around(theta, 0.0, gradient, np.zeros(0))


@dataclass(frozen=True)
class RootLoss(Loss):
    """The same loss as |Rv|^2 / 2, which keeps the directions that are too flat for A = R'R to hold."""

    root: Array

    def gradient(self, theta: Array) -> Array:
        return -(self.root @ residual_vector(theta)) @ self.root[:, :-1]

    def squares(self, vectors: Array) -> Array:
        return np.sum((self.root[:, : len(vectors)] @ vectors) ** 2, axis=0)

    def factor(self, diagonal: Array | float, *, keep: Array | None = None, damp: bool = False) -> Factor:
        return Factor.of_root(self.root[:, :-1], diagonal, keep=keep, damp=damp)

    def gradient_noise(self, theta: Array) -> float:
        """Along the flat directions, where it matters, the rounding of a large theta cancels."""
        return 1e-15


@dataclass(frozen=True)
class Scaling:
    """The map z -> (z - origin) * inverse. A column held at zero, such as a constant one, has inverse 0."""

    objective: Objective
    weight: float
    origin: Array
    scale: Array
    inverse: Array
    sd: Array

    @classmethod
    def of(cls, moments: Moments, objective: Objective) -> Scaling:
        mean, sd = moments.mean, np.sqrt(moments.variance)
        sd = np.where(sd > 4 * np.finfo(float).eps * np.abs(mean), sd, 0.0)
        origin = mean if objective.fit_intercept else np.zeros_like(mean)
        scale = np.hypot(sd, mean - origin)
        used = scale > 0
        if objective.convention == "spark":  # Spark zeroes a constant feature even when there is no intercept
            used[:-1] &= sd[:-1] > 0
        if (bounds := objective.constraints) is not None:  # unless it may not be zero
            used[:-1] |= ((bounds.lower > 0) | (bounds.upper < 0)) & (scale[:-1] > 0)
        scale = np.where(used, scale, 1.0)
        return cls(objective, moments.weight, origin, scale, used / scale, sd)

    @property
    def used(self) -> Array:
        return self.inverse[:-1] > 0

    @property
    def unit(self) -> Array:
        """beta_j per theta_j."""
        return self.scale[-1] * self.inverse[:-1]

    @property
    def objective_unit(self) -> float:
        """The user's objective per standardized objective."""
        return float(
            self.scale[-1] ** (1 if self.objective.huber else 2)
            * (self.weight if self.objective.convention == "paper" else 1.0)
        )

    @property
    def penalized_unit(self) -> Array:
        """c_j beta_j per theta_j."""
        return self.unit * (self.sd[:-1] * self.objective.spread if self.objective.standardization else 1.0)

    def penalty(self, strength: Strength) -> Penalty:
        objective, unit = self.objective, self.penalized_unit
        l1 = strength.reg_param * strength.elastic_net_param
        l2 = strength.reg_param * (1.0 - strength.elastic_net_param)
        if objective.convention == "spark" and not objective.huber:
            l2 /= self.sd[-1] or self.scale[-1]
        # The paper smooths in the data's own units; otherwise alpha applies to the unit-free theta.
        alpha = np.where(unit > 0, unit, 1.0) if objective.convention == "paper" else np.ones_like(unit)
        weight = (1.0 if objective.constraints is None else objective.constraints.factors) / self.objective_unit
        return Penalty(
            l1 * unit * weight, l2 * unit**2 * weight, objective.smoothing * alpha, objective.exact_l1, *self._bounds
        )

    @cached_property
    def _bounds(self) -> tuple[Array, Array]:
        lower, upper = np.full(len(self.unit), -np.inf), np.full(len(self.unit), np.inf)
        if (given := self.objective.constraints) is not None:
            np.divide(given.lower, self.unit, out=lower, where=self.used)
            np.divide(given.upper, self.unit, out=upper, where=self.used)
        return lower, upper

    def coefficients(self, theta: Array) -> Array:
        """A coefficient at a bound is that very number."""
        beta = theta * self.unit
        if (given := self.objective.constraints) is not None:
            beta = np.select([theta <= self._bounds[0], theta >= self._bounds[1]], [given.lower, given.upper], beta)
            beta = np.clip(beta, given.lower, given.upper)
        return beta + 0.0  # adding zero turns -0.0 into 0.0

    def intercept(self, coefficients: Array) -> float:
        return float(self.origin @ residual_vector(coefficients))

    def theta(self, coefficients: Array) -> Array:
        theta = coefficients * self.scale[:-1] * self.used / self.scale[-1]
        if (given := self.objective.constraints) is None:
            return theta
        return np.select(
            [(coefficients == bound) & self.used for bound in (given.lower, given.upper)], self._bounds, theta
        )

    def standardized(self, parameters: Parameters) -> Parameters:
        unit = self.scale[-1]
        intercept = parameters.about(self.origin).intercept / unit
        return Parameters(self.theta(parameters.coefficients), intercept, parameters.scale / unit)

    def about_origin(self, standardized: Parameters) -> Parameters:
        """In the data's units, for the rows (x, y) - origin. Unlike the model's own intercept, this one is small."""
        unit = self.scale[-1]
        coefficients = self.coefficients(standardized.coefficients)
        return Parameters(coefficients, standardized.intercept * unit, standardized.scale * unit)

    def in_data_units(self, standardized: Parameters) -> Parameters:
        return self.about_origin(standardized).about(-self.origin)

    def standardize(self, block: Block) -> Array:
        return Centered.of_dense(block, self.origin).z * self.inverse

    def project(self, rows: Block, vectors: Array) -> Iterator[tuple[Block, Array]]:
        """Pieces of the rows, each with its standardized (x, y) times the vectors. Sparse rows stay sparse.

        A vector without an entry for the label is a direction in theta.
        """
        unscaled = np.zeros((len(self.origin), vectors.shape[1]))
        unscaled[: len(vectors)] = vectors * self.inverse[: len(vectors), None]
        for block in rows.split(outputs=vectors.shape[1]):
            yield block, Centered.of(block, self.origin).project(unscaled).T

    def products(self, moments: Moments) -> Array:
        """A @ probes for these rows, with A standardized and the probes in the data's units."""
        drift = moments.mean - self.origin
        products = np.outer(drift, moments.along(drift))
        products += moments.dense().products
        products *= self.inverse[:, None]
        return products

    def diagonal(self, moments: Moments) -> Array:
        """The diagonal of A for these rows."""
        return (moments.variance + (moments.mean - self.origin) ** 2) * self.inverse**2

    def loss(self, moments: Moments, weight: float | None = None) -> Loss:
        """The loss of rows whose whole covariance is known, divided by `weight` (their own, if None)."""
        matrix, share = self.products(moments), 1.0 if weight is None else moments.weight / weight
        matrix *= self.inverse * share
        unused = np.flatnonzero(~self.used)
        matrix[unused, unused] = 1.0  # keeps the Gram matrix regular; their gradient is zero, so they stay zero
        if moments.root is None:
            return Loss(matrix)
        root = np.vstack([moments.root, moments.mean - self.origin]) * (self.inverse * np.sqrt(share))
        return RootLoss(matrix, np.vstack([root, np.eye(len(matrix))[unused]]))
