"""Any family but least squares, as a problem: its final fits, its tuning and its pilot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from spark_enet.core.data.folds import Subset
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.model.objective import Strength
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.penalty import Penalty
from spark_enet.core.problems.estimate import Estimate, Noise
from spark_enet.core.problems.null_model import NullModel
from spark_enet.core.problems.problem import AtPilot, Passes, PilotEstimate, Problem, Validation
from spark_enet.core.problems.sandwich import Linearization
from spark_enet.core.problems.smooth.fit import SmoothFit, SmoothLinearization
from spark_enet.core.problems.smooth.path import SmoothPath
from spark_enet.core.problems.smooth.refinement import Fits, finished_on_every_row, refined
from spark_enet.core.problems.smooth.sample_loss import CorrectedLoss, SampleLoss
from spark_enet.core.problems.statistics import SampledStatistics
from spark_enet.core.solvers.loss_sums import LossRequest, QuadraticModel
from spark_enet.core.solvers.proximal_newton import Trial
from spark_enet.core.solvers.subproblem import SmoothMinimum

PILOT_TOL = 1e-3  # small beside the pilot's own error


class SmoothProblem(SmoothPath):
    """A sampled fit is finished by `refinement`, and gets its error bars from `SmoothFit`."""

    passes_to_tol: ClassVar[int] = 3  # after these, a fit that must be within `tol` is finished on every row

    # The final fits

    def estimates(self, strengths: Sequence[Strength], passes: Passes) -> list[Estimate]:
        return self.estimates_together([self], strengths, passes)[0]

    def estimates_together(
        self, parts: Sequence[SmoothProblem], strengths: Sequence[Strength], passes: Passes
    ) -> list[list[Estimate]]:
        if self._sample is None:
            self._solve_by_scans(parts, strengths)
        fits: Fits = dict(enumerate(fit for part in parts for fit in part._first_fits(strengths)))
        if self._is_sampled:
            fits = self._finished(fits, passes)
        return [[part._estimate(fit, passes) for fit in fits.values() if fit.problem is part] for part in parts]

    def _finished(self, fits: Fits, passes: Passes) -> Fits:
        """Refine a sample's fits by those passes. Where a sample will not do, finish on every row."""
        assert isinstance(self.statistics, SampledStatistics)
        if self.statistics.pilot_has_kinks:
            return finished_on_every_row(self, fits)
        fits = refined(self, fits, passes.count, lambda fit: _own(fit)._is_within(fit, self.objective.tol**2))
        if passes.until_tol:
            fits = refined(self, fits, self.passes_to_tol, lambda fit: _own(fit)._is_settled(fit))

        def falls_short(fit: SmoothFit) -> bool:
            return fit.minimum.has_kinks or (passes.until_tol and not _own(fit)._is_settled(fit))

        return {**fits, **finished_on_every_row(self, {at: fit for at, fit in fits.items() if falls_short(fit)})}

    def is_within_tol(self, strengths: Sequence[Strength]) -> bool:
        return all(map(self._is_settled, self._first_fits(strengths)))

    def _is_settled(self, fit: SmoothFit) -> bool:
        """Whether it is as close to the table's own fit as method="auto" promises."""
        return self._is_within(fit, self.objective.tol)

    def _is_within(self, fit: SmoothFit, tol: float) -> bool:
        return not fit.minimum.has_kinks and fit.excess <= tol * self._objective_size(fit)

    def _objective_size(self, fit: SmoothFit) -> float:
        """What a tolerance is a share of."""
        return fit.objective + fit.model.constant

    def _first_fits(self, strengths: Sequence[Strength]) -> list[SmoothFit]:
        sample = self._sample if self._is_sampled else None
        pairs = zip(strengths, self.path(strengths), strict=True)
        return [SmoothFit(self, strength, minimum, sample, [], self._linearized) for strength, minimum in pairs]

    def _linearized(self, sample: SampleLoss, penalty: Penalty, point: Parameters) -> Linearization:
        return SmoothLinearization(sample, penalty, point)

    def _estimate(self, fit: SmoothFit, passes: Passes) -> Estimate:
        minimum, parameters, last_sample = fit.minimum, self.in_data_units(fit.minimum), fit.sample or self._sample
        can_expand = not minimum.has_kinks
        return Estimate(
            strength=fit.strength,
            scaling=self.scaling,
            parameters=parameters,
            minimum=minimum,
            rows=self.statistics.table.rows,
            objective=fit.objective + fit.model.constant,
            mean_square=self._mean_square(parameters, fit.model),
            mean_square_is_estimated=self._is_sampled,
            find_excess=lambda: fit.excess,
            history=[objective + fit.model.constant for objective in fit.history],
            gradient_norm=fit.gradient_norm(),
            noise=self._noise(fit),
            sampling_variances=None if fit.sample is None else fit.variances,
            expansion=last_sample.expansion if can_expand and isinstance(last_sample, CorrectedLoss) else None,
        )

    def _mean_square(self, parameters: Parameters, model: QuadraticModel) -> float:
        """E[(y - mu)^2] at the parameters, which are in the data's units. The `model` was measured there."""
        return model.squared_error

    def _noise(self, fit: SmoothFit) -> Noise | None:
        """Standard errors do not hold under L1. Otherwise they take the rows' weights in IRLS, at the fit."""
        return (
            None if fit.penalty.has_l1 else fit.noise(self._information(fit), self.scaling, self.statistics.table.rows)
        )

    def _information(self, fit: SmoothFit) -> Moments:
        trial = Trial(fit.minimum.parameters, damping=1.0)
        sample = fit.sample or self._sample
        model = self._by_scan([(self, trial)])[0] if sample is None else sample.of_rows(trial)
        assert model.hessian is not None
        return model.hessian

    # Cross-validation

    def validate(self, folds: Sequence[int], strengths: Sequence[Strength]) -> list[list[Validation]]:
        """By scans, the whole table's path is fitted along with the folds', and one more scan judges them all."""
        if self._sample is not None:
            return super().validate(folds, strengths)
        sides = [(self.restricted(Subset(fold)), self.restricted(Subset(fold, held_out=True))) for fold in folds]
        self._solve_by_scans([self, *(training for training, _ in sides)], strengths)
        paths = [(training, held_out, training.path(strengths)) for training, held_out in sides]
        trials = [(held_out, held_out._trial_of(training, each)) for training, held_out, path in paths for each in path]
        models = iter(self._by_scan(trials))
        return [
            [held_out._validation(training, minimum, next(models)) for minimum in path]
            for training, held_out, path in paths
        ]

    def judge(self, training: Problem[SmoothMinimum], minima: Sequence[SmoothMinimum]) -> list[Validation]:
        assert self._sample is not None
        models = [self._sample.estimate(self._trial_of(training, minimum).point) for minimum in minima]
        return [self._validation(training, minimum, model) for minimum, model in zip(minima, models, strict=True)]

    def _trial_of(self, training: Problem[SmoothMinimum], minimum: SmoothMinimum) -> Trial:
        """Another problem's fit, in this one's coordinates."""
        return Trial(self.scaling.standardized(training.scaling.in_data_units(minimum.parameters)))

    def _validation(
        self, training: Problem[SmoothMinimum], minimum: SmoothMinimum, model: QuadraticModel
    ) -> Validation:
        parameters = training.scaling.in_data_units(minimum.parameters)
        return Validation(
            loss=model.value * self.scaling.loss_unit,
            bounded_loss=self._bounded_loss(parameters, model),
            mean_square=self._mean_square(parameters, model),
            converged=minimum.converged,
        )

    def _bounded_loss(self, parameters: Parameters, model: QuadraticModel) -> float:
        return model.value * self.scaling.loss_unit

    def null_model(self) -> NullModel:
        minimum = self.solve(self._endless_strength(), None)
        theta, gradient = minimum.parameters.coefficients, minimum.model.gradient.coefficients
        return NullModel.at(self.scaling, theta, gradient, 1.0 / self.family.flatness(minimum.warm_start))

    # The pilot

    def as_pilot(self) -> SmoothProblem:
        """A sketch that becomes a pilot was drawn by a poor one, about whose fit the loss cannot be expanded."""
        statistics = self.statistics
        if isinstance(statistics, SampledStatistics):
            statistics = statistics.drawn_rows_alone()
        return type(self)(statistics, replace(self.objective, tol=max(self.objective.tol, PILOT_TOL), spread=1.0))

    def pilot_estimate(self, strengths: Sequence[Strength]) -> PilotEstimate:
        """Under the weakest penalty alone: each further one would need sums of its own in the scan."""
        scaling, weakest = self.scaling, strengths[0]
        [minimum] = self.path([weakest])
        request = LossRequest.at(self.table_family, scaling, minimum.parameters)
        flatness = self.family.flatness(minimum.parameters)
        return PilotEstimate(
            coefficients=[request.parameters.coefficients],
            steps=minimum.steps,
            strength=replace(weakest, reg_param=weakest.reg_param * flatness),
            products=-flatness * scaling.predictor_unit * minimum.model.gradient.coefficients * scaling.scale,
            request=request,
            has_kinks=minimum.has_kinks,
        )

    def at_pilot(self) -> AtPilot:
        assert isinstance(self.statistics, SampledStatistics) and self.statistics.at_pilot is not None
        expansion, scaling = self.statistics.at_pilot, self.scaling
        point = scaling.standardized(expansion.parameters)
        row_gradients = SampleLoss(self.statistics.draws, scaling, expansion.family).row_terms(point).gradient
        gradient = expansion.sums.standardized(scaling).gradient
        unit = self.family.flatness(point) * scaling.predictor_unit
        return AtPilot(
            -unit * row_gradients, unit, -unit * gradient.coefficients, self._off_center(gradient, row_gradients)
        )

    def _off_center(self, gradient: Parameters, row_gradients: Array) -> float:
        """See `AtPilot`. The drawn rows' gradients give the variance."""
        assert self._rows is not None
        return gradient.intercept**2 / float(np.average(row_gradients**2, weights=self._rows.rows.weights))


def _own(fit: SmoothFit) -> SmoothProblem:
    assert isinstance(fit.problem, SmoothProblem)
    return fit.problem
