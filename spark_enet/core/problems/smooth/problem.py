"""Any family but least squares, as a problem: its final fits, its tuning and its pilot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spark_enet.core.data.folds import Subset
from spark_enet.core.data.matrices import Array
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
STANDARD_ERRORS = 0.05  # half of the 0.1 that the full fit promises, since a sample estimates the distance
SIGMAS = 2.0  # sampling errors that must fit within that
MOST_REFINEMENTS = 10  # a fit that these have not settled is finished on every row
CHECKED_EXCESS = 1e-4  # of the objective, for a default sampled fit. A lower one would cost wide tables more passes.
ROUNDING = 1e-18  # of a standardized squared distance


class SmoothProblem(SmoothPath):
    """A sampled fit is finished by `refinement`, and gets its error bars from `SmoothFit`."""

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

        def is_settled(fit: SmoothFit) -> bool:
            return passes.are_limited or _own(fit)._is_settled(fit, passes)

        # The passes that were asked for stop early only at the solver's own tolerance, which is tol^2 on an excess.
        fits = refined(self, fits, passes.count, lambda fit: _own(fit)._is_within(fit, self.objective.tol**2))
        fits = refined(self, fits, MOST_REFINEMENTS, lambda fit: is_settled(fit) or _own(fit)._is_blind(fit))
        falling_short = {at: fit for at, fit in fits.items() if fit.minimum.has_kinks or not is_settled(fit)}
        answers = {at: _own(fit)._answer(fit, passes) for at, fit in fits.items() if at not in falling_short}
        return {**fits, **answers, **finished_on_every_row(self, falling_short)}

    def _answer(self, fit: SmoothFit, passes: Passes) -> SmoothFit:
        """The end of the last step, only if that is known to be close or the passes were limited.

        A step that gains next to nothing may still be long, as under separation.
        """
        return fit if passes.are_limited or self._end_is_close(fit, passes) else fit.before_its_step()

    # When a sampled fit may stop

    def _is_settled(self, fit: SmoothFit, passes: Passes) -> bool:
        """A fit is a step from a point at which a scan measured the exact gradient. Either end may be the answer."""
        if not isinstance(fit.sample, CorrectedLoss) or fit.minimum.has_kinks:
            return False
        if not self.has_ended(fit.minimum) or self._is_blind(fit):
            return False
        return self._end_is_close(fit, passes) or self._start_is_close(fit, passes)

    def _is_blind(self, fit: SmoothFit) -> bool:
        """Whether the sample has missed a feature of the fit, and so cannot turn its gradient into a step."""
        return bool(fit.penalty.free(fit.minimum.parameters.coefficients)[self._missed_features].any())

    def _start_is_close(self, fit: SmoothFit, passes: Passes) -> bool:
        """By the squared Newton decrement g' H^-1 g at the point that was measured, which is twice its excess.

        A fit that need not be the full one may be further off, since the step says by how much.
        """
        allowed = self._tolerance(fit) / 2
        if fit.history and not passes.until_tol:
            allowed = max(allowed, CHECKED_EXCESS * self._objective_size(fit))
        return fit.gain <= allowed and fit.excess_before <= allowed  # the first is the quicker to find

    def _end_is_close(self, fit: SmoothFit, passes: Passes) -> bool:
        """By the sandwich, once a scan has put that to the test. It is no bound, so a default sample does without."""
        if not passes.until_tol or not self._is_within(fit, self.objective.tol):
            return False
        return SIGMAS**2 * fit.largest_error() <= self._tolerance(fit) and fit.confirms_the_sandwich()

    def _tolerance(self, fit: SmoothFit) -> float:
        """The squared decrement at which no coefficient is off by more than STANDARD_ERRORS, by Cauchy and Schwarz.

        Tiny weights or counts make standard errors huge, so the excess must be within `tol` too.
        """
        by_errors = STANDARD_ERRORS**2 * self._one_standard_error(fit.model)
        return max(min(by_errors, 2 * self.objective.tol * max(self._objective_size(fit), 1.0)), ROUNDING)

    def _one_standard_error(self, model: QuadraticModel) -> float:
        """The squared decrement of a point that is off by one: the dispersion over the table's weight.

        A few rows can swell Pearson's estimate of the dispersion, so the mean deviance is taken if that is less.
        """
        if self.family.dispersion is not None:
            return self.family.dispersion / self.scaling.weight / self.scaling.loss_unit
        return min(model.pearson / self.scaling.loss_unit, 2 * model.value) / self.statistics.table.rows

    def is_within_tol(self, strengths: Sequence[Strength]) -> bool:
        return all(self._is_within(fit, self.objective.tol) for fit in self._first_fits(strengths))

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
        self.require_converged(minimum)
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
        return None if fit.penalty.has_l1 else fit.noise(self.scaling, self.statistics.table.rows)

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
        self.require_converged(minimum)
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
        request, rows = LossRequest.at(expansion.family, scaling, point), self.statistics.draws.rows
        predictors = [request.predictors(block, scaling.centered(block)) for block in rows.mixed.split()]
        row_gradients = request.row_gradients(rows.y, np.concatenate(predictors)) / scaling.gradient_unit
        gradient = expansion.sums.standardized(scaling).gradient
        unit = self.family.flatness(point) * scaling.predictor_unit
        return AtPilot(
            -unit * row_gradients, unit, -unit * gradient.coefficients, self._off_center(gradient, row_gradients)
        )

    def _off_center(self, gradient: Parameters, row_gradients: Array) -> float:
        """See `AtPilot`. The drawn rows' gradients give the variance."""
        assert isinstance(self.statistics, SampledStatistics)
        return gradient.intercept**2 / float(np.average(row_gradients**2, weights=self.statistics.draws.rows.weights))


def _own(fit: SmoothFit) -> SmoothProblem:
    assert isinstance(fit.problem, SmoothProblem)
    return fit.problem
