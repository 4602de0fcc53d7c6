"""Fitting Huber's loss, whose scale s is one more unknown, and whose labels may lie very far out.

Where a model can fit most rows exactly, the best scale is zero, and the loss becomes least absolute deviations. The
scale has then *collapsed*. On the way there it acts as the barrier parameter of an interior-point method does: it is
lowered only as fast as the coefficients keep up.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from spark_enet.core.data.label_sample import LabelSample
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.families.family import TINY, Family
from spark_enet.core.families.huber import Huber, TypicalLabels
from spark_enet.core.model.objective import Strength
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.estimate import Estimate, Noise
from spark_enet.core.problems.problem import Passes
from spark_enet.core.problems.smooth.fit import SmoothFit
from spark_enet.core.problems.smooth.problem import SmoothProblem
from spark_enet.core.solvers.loss_sums import QuadraticModel
from spark_enet.core.solvers.solve import minimize
from spark_enet.core.solvers.subproblem import SmoothMinimum, Subproblem
from spark_enet.errors import AccuracyWarning

RESOLVED_DIGITS = 1e5  # the least scale over the rounding of a gradient, so that psi keeps five digits
AT_LEAST_SCALE = 1.001  # that limit moves a little with the coefficients, so a scale may never quite reach it
SHRINK = 10.0  # the most by which one step divides the scale
CENTRING = 100.0  # the scale stays above this many times what the coefficients still promise to gain
RESTART_SCALE = 0.1  # from a collapsed scale the coefficients could hardly move
SCALE_GRADIENT_SD = 0.4  # of a row's derivative by the scale; that by the intercept has about 1


class HuberSubproblem(Subproblem):
    """With a step in the scale too. For u = residual / s, the quadratic term is

    (c / 2) E[(x'd_theta + d_intercept + u d_scale)^2]
    """

    def __init__(self, point: Parameters, model: QuadraticModel, scaling: Scaling, strength: Strength) -> None:
        super().__init__(point, model, scaling, strength)
        zero = np.zeros_like(point.coefficients)
        self.covariance_xu = -self.gram.gradient(zero) * self.size
        self.variance_u = 2 * self.gram.value(zero)
        self.scale_gradient = self.gradient.scale - self.mean_coupling * self.gradient.intercept
        self.least_scale = RESOLVED_DIGITS * self.gram.gradient_noise(zero)
        self.has_collapsed = point.scale <= AT_LEAST_SCALE * self.least_scale and model.gradient.scale > 0

    def minimum(self, damping: float) -> Parameters:
        """The scale is held up until the coefficients are near their best for it."""
        scale, end = self.point.scale, self._joint_minimum(damping)
        if end.scale >= max(scale / 2, self.least_scale):
            return end
        still_to_gain = self.promised_gain(self._minimum_at(scale))
        least = max(scale / SHRINK, min(CENTRING * still_to_gain, scale), self.least_scale)
        return end if end.scale >= least else self._minimum_at(least)

    def _joint_minimum(self, damping: float) -> Parameters:
        """The scale's curvature gets the damping added: where every row is an outlier it has none."""
        curvature, coupling = self.variance_u + damping, self.covariance_xu
        theta = self._solve(self.theta_gradient - coupling * self.scale_gradient / curvature, coupling / curvature**0.5)
        scale_move = -(self.scale_gradient + coupling @ (theta - self.point.coefficients)) / curvature
        return self._with_scale(theta, self.point.scale + scale_move)

    def _minimum_at(self, scale: float) -> Parameters:
        gradient = self.theta_gradient + self.covariance_xu * (scale - self.point.scale)
        return self._with_scale(self._solve(gradient, np.zeros_like(gradient)), scale)

    def _with_scale(self, theta: Array, scale: float) -> Parameters:
        intercept = self._with_intercept(theta).intercept - self.mean_coupling * (scale - self.point.scale)
        return Parameters(theta, intercept, scale)

    def has_converged(self, end: Parameters) -> bool:
        """The curvature jumps at every row, so the slopes decide too. A collapsed scale may want to fall further."""
        is_level = self.slope <= self.tolerance
        if self.has_collapsed:
            return is_level
        return is_level and abs(self.model.gradient.scale) <= self.tolerance and super().has_converged(end)

    def result(self, end: Parameters, history: list[float]) -> SmoothMinimum:
        """A collapsed fit has the limit of the coefficients, and the least scale that was tried."""
        if not self.has_collapsed:
            return super().result(end, history)
        found = super().result(self.point, history)
        point = self._limit_at_zero_scale() if found.converged else self.point
        return replace(found, parameters=point, warm_start=replace(point, scale=RESTART_SCALE), has_kinks=True)

    def _limit_at_zero_scale(self) -> Parameters:
        """Near zero the best coefficients are linear in the scale, so one step reaches their limit."""
        limit, scale = self._minimum_at(0.0), self.point.scale
        theta = np.where(np.abs(limit.coefficients) < 0.01 * scale, 0.0, limit.coefficients)
        return Parameters(self.penalty.within(theta), limit.intercept, scale)


class HuberProblem(SmoothProblem):
    """Minimises E[s rho(r / s)] plus the penalty, over the coefficients, the intercept and the scale s."""

    subproblem = HuberSubproblem

    @cached_property
    def table_family(self) -> Family:
        assert self.statistics.labels is not None
        return self.objective.family.for_labels(self.statistics.labels)

    @cached_property
    def family(self) -> Family:
        """Training rows that are all in hand have their own fence, so that no held-out label reaches a pilot's fit."""
        subset = self.statistics.subset
        if subset.is_whole or subset.held_out or self._is_sampled or self._rows is None:
            return self.table_family
        return self.objective.family.for_labels(LabelSample.all_of(self._rows.rows))

    @property
    def _labels(self) -> TypicalLabels:
        assert isinstance(self.family, Huber)
        return self.family.labels

    def for_scaling(self, moments: Moments) -> Moments:
        """Where far labels swamp the label's mean and variance, the median and the spread stand in for them."""
        labels = self._labels
        return moments.with_label(labels.median, labels.spread**2) if labels.are_swamped_in(moments) else moments

    def _cold_start(self, strength: Strength) -> Parameters:
        """The least-squares fit or, if far labels have swamped that, the median."""
        if self._labels.are_swamped_in(self.statistics.table):
            return super()._cold_start(strength)
        gram = self._squares.uncorrected
        theta = minimize(gram, self.scaling, strength).theta
        return Parameters(theta, 0.0, np.sqrt(max(2 * gram.value(theta), 1e-12)))

    def in_data_units(self, minimum: SmoothMinimum) -> Parameters:
        """Where most rows are fitted exactly, an intercept that is the median but for rounding becomes the median."""
        parameters, median = super().in_data_units(minimum), self._labels.median
        is_median = minimum.has_kinks and abs(parameters.intercept - median) < 0.01 * parameters.scale
        return replace(parameters, intercept=median) if is_median and self.objective.fit_intercept else parameters

    def _objective_size(self, fit: SmoothFit) -> float:
        """What the objective would be if every outlier lay at epsilon. Their size must not loosen a tolerance."""
        return fit.minimum.parameters.scale

    def _one_standard_error(self, model: QuadraticModel) -> float:
        """E[psi^2] / E[l''], over the number of rows."""
        return model.pearson / max(model.curvature, TINY) / self.statistics.table.rows

    def _mean_square(self, parameters: Parameters, model: QuadraticModel) -> float:
        """From the moments, since a sample that is drawn for this loss has too few of the outliers."""
        point = self.table_scaling.standardized(parameters)
        about_their_mean = max(2 * self.gram.value(point.coefficients), 0.0)
        return (about_their_mean + point.intercept**2) * self.table_scaling.predictor_unit**2

    def _bounded_loss(self, parameters: Parameters, model: QuadraticModel) -> float:
        """s (1 + psi^2) / 2, which counts every outlier as if it lay at epsilon."""
        return parameters.scale * (1.0 + model.pearson) / 2

    def _off_center(self, gradient: Parameters, row_gradients: Array) -> float:
        return gradient.intercept**2 + (gradient.scale / SCALE_GRADIENT_SD) ** 2

    def _noise(self, fit: SmoothFit) -> Noise | None:
        """Huber's formula: that of least squares, with sigma^2 = s^2 E[psi^2] / E[rho'']^2.

        The Gram matrix has E[x x'] over inliers and outliers alike. The loss's curvature is E[rho''] / s times that, so
        the ridge is multiplied by s / E[rho'']. At a scale of zero the formula does not hold.
        """
        minimum = fit.minimum
        if minimum.has_kinks:
            return None
        flatness = minimum.parameters.scale / max(_inlier_share(minimum), 1e-12)
        variance = flatness**2 * minimum.model.pearson
        return Noise(self.gram, flatness * fit.penalty.l2, variance, self.scaling.feature_origin)

    def _estimate(self, fit: SmoothFit, passes: Passes) -> Estimate:
        warnings, notes = list[Warning](), list[str]()
        if fit.minimum.has_kinks and (share := _inlier_share(fit.minimum)) < 1 - 1e-9:
            warnings.append(
                AccuracyWarning(
                    f"The model fits {share:.0%} of the rows exactly, as when most labels have one value. So the Huber "
                    "loss's scale is zero, the other rows all count as outliers, and the model predicts a median and "
                    "not a mean. There are no standard errors or p-values. If those rows matter, use "
                    "loss='squaredError'."
                )
            )
        if self._is_sampled and fit.sample is None and passes.are_limited:
            notes.append(
                "The Huber loss's scale was zero in a sample, which then cannot be corrected. So every row was fitted."
            )
        return replace(super()._estimate(fit, passes), warnings=warnings, notes=notes)


def _inlier_share(minimum: SmoothMinimum) -> float:
    """E[rho''], since an inlier's curvature is 1 / s."""
    return minimum.model.curvature * minimum.parameters.scale
