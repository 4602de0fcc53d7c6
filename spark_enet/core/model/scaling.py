"""The standardized coordinates in which every solver works.

Each column of z = (x, y) is centred, if there is an intercept, and divided by its root mean square. The coefficients
are then called theta, where beta is for the data's units.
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
from spark_enet.core.model.objective import Objective, Strength
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.penalty import Penalty


def residual_vector(coefficients: Array) -> Array:
    """v = (-coefficients, 1), so that a row's residual is (x, y) @ v."""
    return np.append(-coefficients, 1.0)


@dataclass(frozen=True)
class Scaling:
    """The map z -> (z - origin) * inverse, for a table of total `weight`. Each array has p + 1 entries.

    `inverse` is 1 / `scale`; but it is 0 for a column whose coefficient is held at zero, such as a constant one.
    """

    objective: Objective
    weight: float
    origin: Array
    scale: Array
    inverse: Array
    sd: Array

    @classmethod
    def of(cls, moments: Moments, objective: Objective) -> Scaling:
        """The origin is the mean, or zero without an intercept. The scale is the root mean square about the origin."""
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
        """Which of the p features have a coefficient to fit."""
        return self.inverse[:-1] > 0

    @property
    def label_unit(self) -> float:
        return float(self.scale[-1])

    @property
    def unit(self) -> Array:
        """beta_j per theta_j."""
        return self.label_unit * self.inverse[:-1]

    @property
    def feature_origin(self) -> Array:
        """The features' origin in standardized units. A step d in theta moves the intercept by -feature_origin @ d."""
        return (self.origin * self.inverse)[:-1]

    @property
    def objective_unit(self) -> float:
        """The user's objective per standardized objective. The paper's loss is a sum, and the others' are means."""
        degree = 2 if self.objective.row_loss.is_quadratic else 1
        return self.label_unit**degree * (self.weight if self.objective.convention == "paper" else 1.0)

    @property
    def penalized_unit(self) -> Array:
        """c_j beta_j per theta_j."""
        return self.unit * (self.sd[:-1] * self.objective.spread if self.objective.standardization else 1.0)

    def penalty(self, strength: Strength) -> Penalty:
        """The objective's penalty, as a function of theta."""
        objective, unit = self.objective, self.penalized_unit
        l1 = strength.reg_param * strength.elastic_net_param
        l2 = strength.reg_param * (1.0 - strength.elastic_net_param)
        if objective.convention == "spark" and objective.row_loss.is_quadratic:
            l2 /= self.sd[-1] or self.label_unit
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
        """beta. A coefficient at a bound is that very number."""
        beta = theta * self.unit
        if (given := self.objective.constraints) is not None:
            beta = np.select([theta <= self._bounds[0], theta >= self._bounds[1]], [given.lower, given.upper], beta)
            beta = np.clip(beta, given.lower, given.upper)
        return beta + 0.0  # adding zero turns -0.0 into 0.0

    def theta(self, coefficients: Array) -> Array:
        theta = coefficients * self.scale[:-1] * self.used / self.label_unit
        if (given := self.objective.constraints) is None:
            return theta
        at_bounds = [(coefficients == bound) & self.used for bound in (given.lower, given.upper)]
        return np.select(at_bounds, self._bounds, theta)

    def intercept(self, coefficients: Array) -> float:
        """That of least squares, whose fit passes through the origin."""
        return float(self.origin @ residual_vector(coefficients))

    def standardized(self, parameters: Parameters) -> Parameters:
        intercept = parameters.about(self.origin).intercept / self.label_unit
        return Parameters(self.theta(parameters.coefficients), intercept, parameters.scale / self.label_unit)

    def about_origin(self, standardized: Parameters) -> Parameters:
        """In the data's units, for the rows (x, y) - origin. Unlike the model's own intercept, this one is small."""
        coefficients = self.coefficients(standardized.coefficients)
        return Parameters(coefficients, standardized.intercept * self.label_unit, standardized.scale * self.label_unit)

    def in_data_units(self, standardized: Parameters) -> Parameters:
        return self.about_origin(standardized).about(-self.origin)

    def standardize(self, block: Block) -> Array:
        """The n by (p + 1) standardized rows, dense."""
        return Centered.of_dense(block, self.origin).z * self.inverse

    def project(self, rows: Block, vectors: Array) -> Iterator[tuple[Block, Array]]:
        """Pieces of the rows, each with its standardized (x, y) times the vectors. Sparse rows stay sparse.

        `vectors` is (p + 1) by k; or p by k, for directions in theta. A piece of n rows has an n by k product.
        """
        unscaled = np.zeros((len(self.origin), vectors.shape[1]))
        unscaled[: len(vectors)] = vectors * self.inverse[: len(vectors), None]
        for block in rows.split(outputs=vectors.shape[1]):
            yield block, Centered.of(block, self.origin).project(unscaled).T

    def products(self, moments: Moments) -> Array:
        """E[z (z0 - origin)'] @ probes over those rows, where z is a standardized row and z0 the row as it is."""
        drift = moments.mean - self.origin
        products = np.outer(drift, moments.along(drift))
        products += moments.dense().products
        products *= self.inverse[:, None]
        return products

    def diagonal(self, moments: Moments) -> Array:
        """E[z_j^2] over those rows, for each standardized column."""
        return (moments.variance + (moments.mean - self.origin) ** 2) * self.inverse**2
