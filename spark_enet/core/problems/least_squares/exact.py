"""Least squares on a table whose whole covariance is known."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.joint import residual_vector
from spark_enet.core.data.matrices import Array, dense
from spark_enet.core.gram.base import Gram
from spark_enet.core.gram.forms import gram_of
from spark_enet.core.model.objective import Strength
from spark_enet.core.model.parameters import Minimum, Parameters
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.estimate import Estimate, Noise
from spark_enet.core.problems.null_model import NullModel
from spark_enet.core.problems.problem import AtPilot, Passes, PilotEstimate, Problem, Validation
from spark_enet.core.problems.statistics import PILOT_RESIDUAL
from spark_enet.core.solvers.certificate import Point, duality_gap, stationarity
from spark_enet.core.solvers.solve import minimize

MOST_BYTES, MOST_FEATURES = 256 << 10, 200  # up to here the second solve takes no time that a user would notice
RANK_CUTOFF = 1e-12


class LeastSquares(Problem[Minimum]):
    """The intercept is no unknown here: centring has taken it out."""

    pilot_fits = 6
    pilot_fits_a_fold = 3

    @cached_property
    def gram(self) -> Gram:
        return self.gram_under(self.scaling)

    def gram_under(self, scaling: Scaling) -> Gram:
        """The loss of this problem's rows, in any coordinates."""
        return gram_of(scaling.joint, self.statistics.table)

    @property
    def uncorrected(self) -> Gram:
        return self.gram

    def solve(self, strength: Strength, start: Parameters | None) -> Minimum:
        return self._minimum(self.gram, strength, start)

    def _minimum(self, gram: Gram, strength: Strength, start: Parameters | None) -> Minimum:
        found = minimize(gram, self.scaling, strength, None if start is None else start.coefficients)
        return Minimum(Parameters(found.theta), found.steps, found.converged, Parameters(found.theta))

    def in_data_units(self, minimum: Minimum) -> Parameters:
        coefficients = self.scaling.coefficients(minimum.parameters.coefficients)
        return Parameters(coefficients, self.scaling.intercept(coefficients))

    def estimates(self, strengths: Sequence[Strength], passes: Passes) -> list[Estimate]:
        pairs = zip(strengths, self.path(strengths), strict=True)
        return [self._exact_estimate(strength, minimum) for strength, minimum in pairs]

    def _exact_estimate(self, strength: Strength, minimum: Minimum) -> Estimate:
        """A tiny table with at most a ridge penalty is solved again, from its rows."""
        point, penalty = self._point(minimum), self.scaling.penalty(strength)
        draws, constraints = self.statistics.rows_in_hand(), self.objective.constraints
        is_ridge = not penalty.has_l1 and (constraints is None or not constraints.has_bounds)
        if draws is None or not _is_small(draws.rows) or not is_ridge:
            return self._certified(strength, minimum, point)
        parameters, loss = _accurate_least_squares(draws.rows, self.scaling, penalty.l2)
        point = replace(point, theta=self.scaling.theta(parameters.coefficients), loss=loss)
        return replace(self._certified(strength, minimum, point), parameters=parameters)

    def _point(self, minimum: Minimum) -> Point:
        theta = minimum.parameters.coefficients
        return Point(theta, self.gram.value(theta), self.gram.gradient(theta))

    def _estimate(self, strength: Strength, minimum: Minimum, point: Point) -> Estimate:
        """At `point`, which the `minimum` has led to."""
        self.require_converged(minimum)
        penalty, mean_square = self.scaling.penalty(strength), 2.0 * max(point.loss, 0.0)
        minimum = replace(minimum, parameters=Parameters(point.theta))
        return Estimate(
            strength=strength,
            scaling=self.scaling,
            parameters=self.in_data_units(minimum),
            minimum=minimum,
            rows=self.statistics.table.rows,
            objective=point.objective(penalty),
            mean_square=mean_square * self.scaling.predictor_unit**2,
            noise=Noise(self.gram, penalty.l2, mean_square, self.scaling.feature_origin),
        )

    def _certified(self, strength: Strength, minimum: Minimum, point: Point) -> Estimate:
        """The same, where the point's loss and gradient are the table's own."""
        penalty = self.scaling.penalty(strength)
        return replace(
            self._estimate(strength, minimum, point),
            duality_gap=duality_gap(point, penalty, self.scaling.used),
            gradient_norm=float(np.linalg.norm(stationarity(point, penalty))),
        )

    def is_within_tol(self, strengths: Sequence[Strength]) -> bool:
        return all(each.excess <= self.objective.tol * each.objective for each in self.estimates(strengths, Passes()))

    def loses_digits(self, weakest: Strength) -> bool:
        return self.uncorrected.loses_digits(self.scaling.penalty(weakest), self.scaling.used)

    def judge(self, training: Problem[Minimum], minima: Sequence[Minimum]) -> list[Validation]:
        for minimum in minima:
            self.require_converged(minimum)
        # A label that is constant in the training rows may vary in these.
        scaling = replace(training.scaling, label_size=training.scaling.predictor_unit)
        residuals = np.column_stack([residual_vector(each.parameters.coefficients) for each in minima])
        errors = np.maximum(self.gram_under(scaling).squares(residuals), 0.0) * scaling.predictor_unit**2
        return [Validation(error, error, error, each.converged) for error, each in zip(errors, minima, strict=True)]

    def null_model(self) -> NullModel:
        if self.objective.constraints is None:
            return NullModel.of_mean(self.statistics.table, self.objective)
        point = self._point(self.solve(self._endless_strength(), None))
        return NullModel.at(self.scaling, point.theta, point.gradient)

    def pilot_estimate(self, strengths: Sequence[Strength]) -> PilotEstimate:
        minima = self.path(strengths)
        coefficients = [self.in_data_units(each).coefficients for each in minima]
        gradient = self.gram.gradient(minima[0].parameters.coefficients)
        products = -gradient * self.scaling.scale * self.scaling.predictor_unit
        return PilotEstimate(coefficients, minima[0].steps, strengths[0], products)

    def at_pilot(self) -> AtPilot:
        table, draws, scaling = self.statistics.table, self.statistics.rows_in_hand(), self.scaling
        assert draws is not None and table.probes is not None
        vector = table.probes[:, [PILOT_RESIDUAL]]
        residuals = [scaling.centered(block).project(vector)[0] for block in draws.rows.split()]
        products = scaling.joint.feature_products(table, PILOT_RESIDUAL)
        return AtPilot(np.concatenate(residuals), scaling.predictor_unit, products)


def _is_small(rows: Block) -> bool:
    return rows.nbytes <= MOST_BYTES and 0 < rows.width <= MOST_FEATURES


def _accurate_least_squares(rows: Block, scaling: Scaling, l2: Array) -> tuple[Parameters, float]:
    """Minimise |y - X theta|^2 / 2 + l2 @ theta^2 / 2 by SVD. Gives the fit in the data's units, and its loss.

    A Gram matrix squares the condition number, which on NIST's Wampler sets leaves fewer digits than Spark has. Here
    iterative refinement follows, with the residuals in extended precision where the platform has it.
    """
    x, y = dense(rows.x).astype(np.longdouble), rows.y.astype(np.longdouble)
    share = rows.weights.astype(np.longdouble) / rows.weights.sum()
    x_origin, y_origin = np.zeros_like(x[0]), np.longdouble(0)
    if scaling.objective.fit_intercept:
        x_origin = x[0] + share @ (x - x[0])
        y_origin = y[0] + share @ (y - y[0])
    label_inverse = 1.0 / scaling.predictor_unit
    x = (x - x_origin) * np.sqrt(share)[:, None] * scaling.inverse
    y = (y - y_origin) * np.sqrt(share) * (label_inverse if scaling.label_size else 0.0)

    design = np.vstack([x.astype(float), np.diag(np.sqrt(l2))])
    norms = np.maximum(linalg.norm(design, axis=0), 1.0)  # a huge ridge on one column must not hide the others
    left, values, right = linalg.svd(design / norms, full_matrices=False, lapack_driver="gesvd")
    real = values > RANK_CUTOFF * values[0]
    root = right[real].T / values[real] / norms[:, None]
    theta = (root @ (left[: len(y), real].T @ y.astype(float))).astype(np.longdouble)
    for _ in range(3):
        theta += root @ (root.T @ (x.T @ (y - x @ theta) - l2 * theta))
    coefficients = theta * scaling.inverse / label_inverse
    intercept = y_origin - x_origin @ coefficients
    parameters = Parameters(coefficients.astype(float) + 0.0, float(intercept))
    return parameters, float(0.5 * ((y - x @ theta) ** 2).sum())
