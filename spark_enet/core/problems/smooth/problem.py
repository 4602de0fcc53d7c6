"""A loss that is not quadratic, minimised by proximal Newton: on the rows in hand, or else by scans."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.data.typical_labels import LabelSample, TypicalLabels
from spark_enet.core.gram.base import Gram
from spark_enet.core.model.objective import Strength
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.problems.estimate import Estimate
from spark_enet.core.problems.least_squares.exact import LeastSquares
from spark_enet.core.problems.least_squares.sketched import SketchedLeastSquares, least_squares_of
from spark_enet.core.problems.null_model import NullModel
from spark_enet.core.problems.problem import AtPilot, Passes, PilotEstimate, Problem, Validation
from spark_enet.core.problems.smooth.fit import SmoothFit
from spark_enet.core.problems.smooth.sample_loss import CorrectedLoss, SampleLoss
from spark_enet.core.problems.statistics import SampledStatistics
from spark_enet.core.sampling.draws import Draws
from spark_enet.core.solvers.loss_sums import ExpansionPoint, LossSums, Measure, QuadraticModel
from spark_enet.core.solvers.proximal_newton import COLD_DAMPING, WARM_DAMPING, SmoothMinimum, proximal_newton
from spark_enet.core.solvers.solve import minimize
from spark_enet.errors import InputError

PILOT_TOL = 1e-3  # small beside the pilot's own error
PASSES_TO_TOL = 3  # after these, a fit that must be within `tol` takes its curvature from every row too


class SmoothProblem(Problem[SmoothMinimum]):
    """Minimises E[s rho(r / s)] plus the penalty, over the coefficients, the intercept and any scale s.

    A sampled fit gets its error bars from `SmoothFit.sandwich`, and the table's own noise from `SmoothFit.noise`.
    """

    @cached_property
    def _squares(self) -> LeastSquares:
        """Least squares on the same rows. It gives a start, the thin directions and the residuals' mean square."""
        return least_squares_of(self.statistics, self.objective)

    @property
    def gram(self) -> Gram:
        return self._squares.gram

    @cached_property
    def _rows(self) -> Draws | None:
        rows = self.statistics.rows_in_hand()
        if rows is not None and not len(rows):
            raise InputError("A fold has no drawn row to fit or validate on. Raise sketchSize, or use fewer folds.")
        return rows

    @cached_property
    def _table_labels(self) -> TypicalLabels:
        assert self.statistics.labels is not None
        return TypicalLabels.of(self.statistics.labels)

    @cached_property
    def _labels(self) -> TypicalLabels:
        """Training rows that are all in hand have their own, so that no held-out label reaches a pilot's fit."""
        subset = self.statistics.subset
        if subset.is_whole or subset.held_out or self._is_sampled or self._rows is None:
            return self._table_labels
        return TypicalLabels.of(LabelSample.all_of(self._rows.rows))

    @property
    def _is_sampled(self) -> bool:
        return isinstance(self.statistics, SampledStatistics)

    def for_scaling(self, moments: Moments) -> Moments:
        return self._labels.for_scaling(moments)

    def missed_columns(self) -> Array:
        """Outliers hold the label's variance, and do not matter."""
        missed = self._squares.missed_columns()
        return missed[missed < self.statistics.table.width]

    # The loss, from rows in hand or by a scan

    @cached_property
    def _sample(self) -> SampleLoss | None:
        statistics = self.statistics
        if isinstance(statistics, SampledStatistics) and statistics.subset in statistics.expansions:
            return self._corrected_at(statistics.expansions[statistics.subset])
        return None if self._rows is None else SampleLoss(self._rows, self.scaling, self._labels.fence)

    def _corrected_at(self, expansion: ExpansionPoint) -> CorrectedLoss:
        """The proximal directions are those of least squares, and the columns that the sample has missed."""
        assert self._rows is not None and isinstance(self._squares, SketchedLeastSquares)
        surrogate, table = self._squares.surrogate, self.statistics.table
        short = surrogate.columns_below(surrogate.short_share)
        short = short[short < table.width]
        columns = np.zeros((table.width, len(short)))
        columns[short, np.arange(len(short))] = np.sqrt(surrogate.scaling.diagonal(table)[short])
        return CorrectedLoss(self._rows, self.scaling, expansion, np.hstack([surrogate.proximal_directions, columns]))

    @property
    def _fence(self) -> tuple[float, float]:
        return self._labels.fence if self._sample is None else self._sample.fence

    def _scan(self, point: Parameters, damping: float | None = None) -> LossSums:
        scaling, statistics = self.scaling, self.statistics
        measure = Measure(self.objective.row_loss, scaling.about_origin(point), scaling.origin, self._fence, damping)
        return self.scans.loss_sums(measure, statistics.subset, statistics.table)

    def _by_scan(self, point: Parameters, damping: float | None) -> QuadraticModel:
        return self._scan(point, damping).standardized(self.scaling)

    def _mean_square(self, parameters: Parameters) -> float:
        """Of the residuals, in the data's units."""
        point = self.table_scaling.standardized(parameters)
        about_their_mean = max(2 * self.gram.value(point.coefficients), 0.0)
        return (about_their_mean + point.intercept**2) * self.table_scaling.label_unit**2

    # A path of fits

    def solve(self, strength: Strength, start: Parameters | None) -> SmoothMinimum:
        loss = self._sample or self._by_scan
        if start is None and isinstance(loss, CorrectedLoss):
            start = loss.center
        if start is None:
            return proximal_newton(loss, self.scaling, strength, self._cold_start(strength), COLD_DAMPING)
        return proximal_newton(loss, self.scaling, strength, start, WARM_DAMPING)

    def _cold_start(self, strength: Strength) -> Parameters:
        """The least-squares fit or, if far labels have swamped that, the median."""
        start = Parameters(np.zeros(self.statistics.table.width))
        if not self._labels.are_swamped_in(self.statistics.table):
            gram = self._squares.uncorrected
            theta = minimize(gram, self.scaling, strength).theta
            start = Parameters(theta, 0.0, np.sqrt(max(2 * gram.value(theta), 1e-12)))
        return start if self.objective.row_loss.has_scale else replace(start, scale=1.0 / self.scaling.label_unit)

    def in_data_units(self, minimum: SmoothMinimum) -> Parameters:
        """Where most rows are fitted exactly, an intercept that is the median but for rounding becomes the median."""
        parameters, median = self.scaling.in_data_units(minimum.parameters), self._labels.median
        is_median = minimum.collapsed and abs(parameters.intercept - median) < 0.01 * parameters.scale
        return replace(parameters, intercept=median) if is_median and self.objective.fit_intercept else parameters

    def estimates(self, strengths: Sequence[Strength], passes: Passes) -> list[Estimate]:
        return [self._estimate(self._finished(fit, passes)) for fit in self._first_fits(strengths)]

    def is_within_tol(self, strengths: Sequence[Strength]) -> bool:
        return all(fit.is_within(self.objective.tol) for fit in self._first_fits(strengths))

    def _first_fits(self, strengths: Sequence[Strength]) -> list[SmoothFit]:
        sample = self._sample if self._is_sampled else None
        pairs = zip(strengths, self.path(strengths), strict=True)
        return [SmoothFit(strength, self.scaling.penalty(strength), minimum, sample, []) for strength, minimum in pairs]

    def _finished(self, fit: SmoothFit, passes: Passes) -> SmoothFit:
        """At a scale of zero the loss has kinks, so a sample can neither be corrected nor know its own error."""
        if not isinstance(self.statistics, SampledStatistics):
            return fit
        if self.statistics.pilot_collapsed:
            return self._on_every_row(fit)
        tol = self.objective.tol
        goals = [tol**2] * passes.count + ([tol] * PASSES_TO_TOL if passes.until_tol else [])  # one for each pass
        for goal in goals:
            if not fit.minimum.collapsed and not fit.is_within(goal):
                fit = self._refined(fit)
        if fit.minimum.collapsed or (passes.until_tol and not fit.is_within(tol)):
            return self._on_every_row(fit)
        return fit

    def _refined(self, fit: SmoothFit) -> SmoothFit:
        """Measure this fit on every row, and correct the sample there. A step that has not gained is halved."""

        def objective_at(point: Parameters, sums: LossSums) -> float:
            return sums.standardized(self.scaling).value + fit.penalty.value(point.coefficients)

        point = fit.minimum.parameters
        sums = self._scan(point)
        objective = objective_at(point, sums)
        if isinstance(fit.sample, CorrectedLoss):
            before = objective_at(fit.sample.center, fit.sample.expansion.sums)
            if objective > before + 1e-13 * abs(before):
                point = (point + fit.sample.center) * 0.5
                sums = self._scan(point)
                objective = min(before, objective_at(point, sums))
        sample = self._corrected_at(ExpansionPoint(self.scaling.in_data_units(point), sums, self._fence))
        minimum = proximal_newton(sample, self.scaling, fit.strength, point, WARM_DAMPING)
        return SmoothFit(fit.strength, fit.penalty, minimum, sample, [*fit.history, objective], fit.sandwich_excess)

    def _on_every_row(self, fit: SmoothFit) -> SmoothFit:
        minimum = proximal_newton(self._by_scan, self.scaling, fit.strength, fit.minimum.warm_start, WARM_DAMPING)
        return SmoothFit(fit.strength, fit.penalty, minimum, None, fit.history + minimum.history)

    def _estimate(self, fit: SmoothFit) -> Estimate:
        minimum, parameters, last_sample = fit.minimum, self.in_data_units(fit.minimum), fit.sample or self._sample
        can_expand = not minimum.collapsed
        return Estimate(
            strength=fit.strength,
            scaling=self.scaling,
            parameters=parameters,
            minimum=minimum,
            rows=self.statistics.table.rows,
            objective=fit.objective + fit.model.beyond_fence,
            mean_square=self._mean_square(parameters),
            mean_square_is_estimated=self._is_sampled,
            excess=fit.excess,
            history=[objective + fit.model.beyond_fence for objective in fit.history],
            gradient_norm=fit.gradient_norm(),
            noise=fit.noise(self.gram),
            sampling_variances=None if fit.sample is None else fit.variances,
            expansion=last_sample.expansion if can_expand and isinstance(last_sample, CorrectedLoss) else None,
            fitted_exactly=minimum.model.inliers if minimum.collapsed else None,
        )

    # Cross-validation

    def judge(self, training: Problem[SmoothMinimum], minima: Sequence[SmoothMinimum]) -> list[Validation]:
        """At the scale that the training rows gave. A far label counts as if it lay at the fence.

        The bounded loss is s (1 + psi^2) / 2. For Huber's, that counts every outlier as if it lay at epsilon.
        """
        unit, validations = self.scaling.label_unit, []
        for minimum in minima:
            parameters = training.scaling.in_data_units(minimum.parameters)
            point = self.scaling.standardized(parameters)
            model = self._by_scan(point, None) if self._sample is None else self._sample.estimate(point)
            bounded = parameters.scale * (1.0 + model.psi_square) / 2
            mean_square = self._mean_square(parameters)
            validations.append(Validation(model.value * unit, bounded, mean_square, minimum.converged))
        return validations

    def null_model(self) -> NullModel:
        minimum = self.solve(self._endless_strength(), None)
        theta, gradient = minimum.parameters.coefficients, minimum.model.gradient.coefficients
        return NullModel.at(self.scaling, theta, gradient, 1.0 / minimum.warm_start.scale)

    # The pilot

    def as_pilot(self) -> SmoothProblem:
        """A sketch that becomes a pilot was drawn by a poor one, about whose fit the loss cannot be expanded."""
        statistics = self.statistics
        if isinstance(statistics, SampledStatistics):
            statistics = statistics.drawn_rows_alone()
        return SmoothProblem(statistics, replace(self.objective, tol=max(self.objective.tol, PILOT_TOL), spread=1.0))

    def pilot_estimate(self, strengths: Sequence[Strength]) -> PilotEstimate:
        """Under the weakest penalty alone: each further one would need sums of its own in the scan."""
        scaling, weakest = self.scaling, strengths[0]
        [minimum] = self.path([weakest])
        parameters = scaling.about_origin(minimum.parameters)
        return PilotEstimate(
            coefficients=[parameters.coefficients],
            steps=minimum.steps,
            strength=replace(weakest, reg_param=weakest.reg_param * minimum.parameters.scale),
            products=-parameters.scale * minimum.model.gradient.coefficients * scaling.scale[:-1],
            measure=Measure(self.objective.row_loss, parameters, scaling.origin, self._table_labels.fence),
            collapsed=minimum.collapsed,
        )

    def at_pilot(self) -> AtPilot:
        assert isinstance(self.statistics, SampledStatistics) and self.statistics.at_pilot is not None
        expansion = self.statistics.at_pilot
        sample, scale = SampleLoss(self.statistics.draws, self.scaling, expansion.fence), expansion.parameters.scale
        psi = sample.loss.psi(sample.scaled_residuals(self.scaling.standardized(expansion.parameters)))
        gradient = expansion.sums.standardized(self.scaling).gradient
        return AtPilot(scale * psi, scale, -scale * gradient.coefficients, gradient.intercept, gradient.scale)
