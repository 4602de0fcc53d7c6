"""The standardized coordinates in which every solver works.

Each feature is centred, if there is an intercept, and divided by its root mean square. The coefficients are then
called theta, where beta is for the data's units. Labels are never changed. The family only says from where, and in
what unit, to count the linear predictor and the loss, so that both are of about size 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.centered import AnyCentered, Centered
from spark_enet.core.data.joint import JointScaling, without_label
from spark_enet.core.data.matrices import Array, dense
from spark_enet.core.data.moments import Moments
from spark_enet.core.model.objective import Objective, Strength
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.penalty import Penalty


def _standard_deviation(mean: Array | float, variance: Array | float) -> Array:
    """One that is only the mean's rounding counts as zero."""
    sd = np.sqrt(variance)
    return np.where(sd > 4 * np.finfo(float).eps * np.abs(mean), sd, 0.0)


@dataclass(frozen=True, kw_only=True)
class Scaling:
    """The map x -> (x - origin) * inverse, for a table of total `weight`. Each array has p entries.

    `inverse` is 1 / `scale`; but it is 0 for a feature whose coefficient is held at zero, such as a constant one.
    `label_size` is the label's root mean square about its mean, or about zero without an intercept.
    """

    objective: Objective
    weight: float
    origin: Array
    scale: Array
    inverse: Array
    sd: Array
    label_sd: float
    label_size: float
    null_predictor: float

    @classmethod
    def of(cls, moments: Moments, objective: Objective) -> Scaling:
        """The origin is the mean, or zero without an intercept. The scale is the root mean square about the origin."""
        mean, has_intercept = moments.feature_mean, objective.fit_intercept
        sd = _standard_deviation(mean, moments.feature_variance)
        origin = mean if has_intercept else np.zeros_like(mean)
        scale = np.hypot(sd, mean - origin)
        used = scale > 0
        if objective.convention == "spark":  # Spark zeroes a constant feature even when there is no intercept
            used &= sd > 0
        if (bounds := objective.constraints) is not None:  # unless it may not be zero
            used |= ((bounds.lower > 0) | (bounds.upper < 0)) & (scale > 0)
        scale = np.where(used, scale, 1.0)
        label_sd = float(_standard_deviation(moments.label_mean, moments.label_variance))
        return cls(
            objective=objective,
            weight=moments.weight,
            origin=origin,
            scale=scale,
            inverse=used / scale,
            sd=sd,
            label_sd=label_sd,
            label_size=label_sd if has_intercept else float(np.hypot(label_sd, moments.label_mean)),
            null_predictor=objective.family.null_predictor(moments.label_mean, moments.rows),
        )

    @property
    def used(self) -> Array:
        """Which of the p features have a coefficient to fit."""
        return self.inverse > 0

    @property
    def predictor_origin(self) -> float:
        """From where the linear predictor is counted."""
        return self.null_predictor if self.objective.fit_intercept else 0.0

    # Units. Each is a quantity in the data's units, per the same quantity standardized.

    @property
    def predictor_unit(self) -> float:
        return self.objective.family.link.unit(self.label_size)

    @cached_property
    def loss_unit(self) -> float:
        return self.objective.family.loss_unit(self.null_predictor, self.predictor_unit)

    @property
    def gradient_unit(self) -> float:
        """Of the loss's derivative by the linear predictor."""
        return self.loss_unit / self.predictor_unit

    @property
    def curvature_unit(self) -> float:
        """Of its second derivative."""
        return self.gradient_unit / self.predictor_unit

    @property
    def objective_unit(self) -> float:
        """The paper's loss is a sum, and the others' are means."""
        return self.loss_unit * (self.weight if self.objective.convention == "paper" else 1.0)

    @property
    def _scale_unit(self) -> float:
        return self.predictor_unit if self.objective.family.has_scale else 1.0

    @property
    def unit(self) -> Array:
        """beta_j per theta_j."""
        return self.predictor_unit * self.inverse

    @property
    def penalized_unit(self) -> Array:
        """c_j beta_j per theta_j."""
        return self.unit * (self.sd * self.objective.spread if self.objective.standardization else 1.0)

    # The penalty and the parameters

    def penalty(self, strength: Strength) -> Penalty:
        """The objective's penalty, as a function of theta."""
        objective, unit = self.objective, self.penalized_unit
        l1 = strength.reg_param * strength.elastic_net_param
        l2 = strength.reg_param * (1.0 - strength.elastic_net_param)
        if objective.convention == "spark" and objective.family.spark_standardizes_label:
            l2 /= self.label_sd or self.predictor_unit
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
        theta = coefficients * self.scale * self.used / self.predictor_unit
        if (given := self.objective.constraints) is None:
            return theta
        at_bounds = [(coefficients == bound) & self.used for bound in (given.lower, given.upper)]
        return np.select(at_bounds, self._bounds, theta)

    def intercept(self, coefficients: Array) -> float:
        """That of least squares, whose fit passes through the origin."""
        return float(self.predictor_origin - self.origin @ coefficients)

    @property
    def feature_origin(self) -> Array:
        """The features' origin in standardized units. A step d in theta moves the intercept by -feature_origin @ d."""
        return self.origin * self.inverse

    def standardized(self, parameters: Parameters) -> Parameters:
        intercept = parameters.about(self.origin, self.predictor_origin).intercept / self.predictor_unit
        return Parameters(self.theta(parameters.coefficients), intercept, parameters.scale / self._scale_unit)

    def about_origin(self, standardized: Parameters) -> Parameters:
        """In the data's units, but counted from the two origins. Unlike the model's intercept, this one is small."""
        coefficients = self.coefficients(standardized.coefficients)
        intercept = standardized.intercept * self.predictor_unit
        return Parameters(coefficients, intercept, standardized.scale * self._scale_unit)

    def in_data_units(self, standardized: Parameters) -> Parameters:
        return self.about_origin(standardized).about(-self.origin, -self.predictor_origin)

    # Rows

    def standardize(self, block: Block) -> Array:
        """The n by p standardized features, dense."""
        return (dense(block.x) - self.origin) * self.inverse

    def covariance(self, moments: Moments) -> Array:
        """The p by p covariance of some rows' standardized features."""
        return moments.dense().products[:-1, :-1] * np.outer(self.inverse, self.inverse)

    def centered(self, block: Block) -> AnyCentered:
        return Centered.of(block, self.joint.origin)

    def project(self, rows: Block, directions: Array) -> Iterator[tuple[Block, Array]]:
        """Pieces of the rows, each with its standardized features times the p by k directions."""
        return self.joint.project(rows, without_label(directions))

    @cached_property
    def joint(self) -> JointScaling:
        """For a Gram matrix, whose label is counted as the linear predictor is. One that never varies is left out."""
        return self.joined(self.predictor_origin, 1.0 / self.predictor_unit if self.label_size else 0.0)

    def joined(self, label_origin: float, label_inverse: float) -> JointScaling:
        return JointScaling.of(self.origin, self.inverse, label_origin, label_inverse)
