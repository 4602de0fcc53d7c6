"""A loss that is not quadratic, minimised by proximal Newton: on the rows in hand, or else by scans."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from spark_enet.core.data.folds import Subset
from spark_enet.core.data.matrices import Array
from spark_enet.core.families.family import Family, Gaussian
from spark_enet.core.gram.base import Gram
from spark_enet.core.model.objective import Strength
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.problems.estimate import Estimate, Noise
from spark_enet.core.problems.least_squares.exact import LeastSquares
from spark_enet.core.problems.least_squares.sketched import SketchedLeastSquares, least_squares_of
from spark_enet.core.problems.null_model import NullModel
from spark_enet.core.problems.problem import AtPilot, Passes, PilotEstimate, Problem, Validation
from spark_enet.core.problems.smooth.fit import SmoothFit
from spark_enet.core.problems.smooth.refinement import finished
from spark_enet.core.problems.smooth.sample_loss import CorrectedLoss, SampleLoss
from spark_enet.core.problems.statistics import SampledStatistics
from spark_enet.core.sampling.draws import Draws
from spark_enet.core.solvers.loss_sums import ExpansionPoint, LossRequest, LossSums, QuadraticModel
from spark_enet.core.solvers.proximal_newton import (
    COLD_DAMPING,
    WARM_DAMPING,
    Run,
    Trial,
    proximal_newton,
    run_together,
)
from spark_enet.core.solvers.subproblem import SmoothMinimum, Subproblem
from spark_enet.errors import InputError

PILOT_TOL = 1e-3  # small beside the pilot's own error


class SmoothProblem(Problem[SmoothMinimum]):
    """Minimises the family's mean loss plus the penalty.

    On rows in hand, the fits of a path follow each other, each started from the last. By scans they all advance
    together, so that a path, or all the folds of tuning, take as many scans as their slowest fit.
    """

    subproblem: ClassVar[type[Subproblem]] = Subproblem

    @property
    def table_family(self) -> Family:
        """The family as the whole table's scans compute it."""
        return self.objective.family

    @property
    def family(self) -> Family:
        """The same for this problem's own rows."""
        return self.table_family

    @cached_property
    def _squares(self) -> LeastSquares:
        """Least squares on the same rows, which knows the directions that a sketch holds too little of."""
        return least_squares_of(self.statistics, replace(self.objective, family=Gaussian()))

    @property
    def gram(self) -> Gram:
        return self._squares.gram

    def missed_columns(self) -> Array:
        """The label's variance does not matter to these losses."""
        missed = self._squares.missed_columns()
        return missed[missed < self.statistics.table.width]

    # The loss, from rows in hand or by a scan

    @property
    def _is_sampled(self) -> bool:
        return isinstance(self.statistics, SampledStatistics)

    @cached_property
    def _rows(self) -> Draws | None:
        rows = self.statistics.rows_in_hand()
        if rows is not None and not len(rows):
            raise InputError("A fold has no drawn row to fit or validate on. Raise sketchSize, or use fewer folds.")
        return rows

    @cached_property
    def _sample(self) -> SampleLoss | None:
        """The loss of the rows in hand, or None if only a scan can give it."""
        statistics = self.statistics
        if isinstance(statistics, SampledStatistics) and statistics.subset in statistics.expansions:
            return self._corrected_at(statistics.expansions[statistics.subset])
        return None if self._rows is None else SampleLoss(self._rows, self.scaling, self.family)

    def _corrected_at(self, expansion: ExpansionPoint) -> CorrectedLoss:
        """The proximal directions are those of least squares, and the columns that the sample has missed."""
        assert self._rows is not None and isinstance(self._squares, SketchedLeastSquares)
        surrogate, table = self._squares.surrogate, self.statistics.table
        short = surrogate.columns_below(surrogate.short_share)
        short = short[short < table.width]
        columns = np.zeros((table.width, len(short)))
        columns[short, np.arange(len(short))] = np.sqrt(surrogate.scaling.joint.diagonal(table)[short])
        return CorrectedLoss(self._rows, self.scaling, expansion, np.hstack([surrogate.proximal_directions, columns]))

    def _request(self, trial: Trial) -> LossRequest:
        family = self.family if self._sample is None else self._sample.family
        return LossRequest.at(family, self.scaling, trial.point, trial.damping, self.statistics.subset)

    def _scan(self, trials: Sequence[tuple[SmoothProblem, Trial]]) -> list[LossSums]:
        """One scan for all the trials. Each belongs to a problem: this one, or one on some of its rows."""
        if not trials:
            return []
        return self.full_table.loss_sums([problem._request(trial) for problem, trial in trials], self.statistics)

    def _by_scan(self, trials: Sequence[tuple[SmoothProblem, Trial]]) -> list[QuadraticModel]:
        pairs = zip(trials, self._scan(trials), strict=True)
        return [sums.standardized(problem.scaling) for (problem, _), sums in pairs]

    # A path of fits

    def _cold_start(self, strength: Strength) -> Parameters:
        """The null model."""
        return Parameters(np.zeros(self.statistics.table.width))

    def _run(self, strength: Strength, start: Parameters | None) -> Run:
        if start is None:
            return proximal_newton(self.scaling, strength, self._cold_start(strength), COLD_DAMPING, self.subproblem)
        return proximal_newton(self.scaling, strength, start, WARM_DAMPING, self.subproblem)

    def minimize_sample(self, sample: SampleLoss, strength: Strength, start: Parameters | None) -> SmoothMinimum:
        if start is None and isinstance(sample, CorrectedLoss):
            start = sample.center
        [minimum] = run_together([self._run(strength, start)], lambda trials: map(sample, trials.values()))
        return minimum

    def _minimize_by_scans(self, runs: Sequence[tuple[SmoothProblem, Run]]) -> list[SmoothMinimum]:
        def answer(trials: Mapping[int, Trial]) -> list[QuadraticModel]:
            return self._by_scan([(runs[at][0], trial) for at, trial in trials.items()])

        return run_together([run for _, run in runs], answer, self.full_table.hessians_a_scan) if runs else []

    def solve(self, strength: Strength, start: Parameters | None) -> SmoothMinimum:
        if self._sample is None:
            return self._minimize_by_scans([(self, self._run(strength, start))])[0]
        return self.minimize_sample(self._sample, strength, start)

    @cached_property
    def _scanned_minima(self) -> dict[Strength, SmoothMinimum]:
        """Kept, so that the path and the chosen fit cost tuning no further scans."""
        return {}

    def _solve_by_scans(self, problems: Sequence[SmoothProblem], strengths: Sequence[Strength]) -> None:
        """Fill in the `_scanned_minima` that those problems lack."""
        fits = [(each, new) for each in problems for new in dict.fromkeys(strengths) if new not in each._scanned_minima]
        minima = self._minimize_by_scans([(problem, problem._run(strength, None)) for problem, strength in fits])
        for (problem, strength), minimum in zip(fits, minima, strict=True):
            problem._scanned_minima[strength] = minimum

    def path(self, strengths: Sequence[Strength], start: Parameters | None = None) -> list[SmoothMinimum]:
        if self._sample is not None:
            return super().path(strengths, start)
        self._solve_by_scans([self], strengths)
        return [self._scanned_minima[strength] for strength in strengths]

    def in_data_units(self, minimum: SmoothMinimum) -> Parameters:
        return self.scaling.in_data_units(minimum.parameters)

    # The final fits

    def estimates(self, strengths: Sequence[Strength], passes: Passes) -> list[Estimate]:
        fits, statistics = self._first_fits(strengths), self.statistics
        if isinstance(statistics, SampledStatistics):
            fits = finished(self, fits, passes, self.objective.tol, can_refine=not statistics.pilot_has_kinks)
        return [self._estimate(fit, passes) for fit in fits]

    def is_within_tol(self, strengths: Sequence[Strength]) -> bool:
        return all(self.is_within(fit, self.objective.tol) for fit in self._first_fits(strengths))

    def is_within(self, fit: SmoothFit, tol: float) -> bool:
        return not fit.minimum.has_kinks and fit.excess <= tol * self._objective_size(fit)

    def _objective_size(self, fit: SmoothFit) -> float:
        """What a tolerance is a share of."""
        return fit.objective + fit.model.constant

    def _first_fits(self, strengths: Sequence[Strength]) -> list[SmoothFit]:
        sample = self._sample if self._is_sampled else None
        pairs = zip(strengths, self.path(strengths), strict=True)
        return [SmoothFit(strength, self.scaling.penalty(strength), minimum, sample, []) for strength, minimum in pairs]

    def corrected_samples(self, points: Sequence[Parameters]) -> list[CorrectedLoss]:
        """Measure the points on every row, and correct the sample at each."""
        trials = [(self, Trial(point)) for point in points]
        pairs = zip(trials, self._scan(trials), strict=True)
        return [self._corrected_at(self._request(trial).expansion(sums)) for (_, trial), sums in pairs]

    def on_every_row(self, fits: Sequence[SmoothFit]) -> list[SmoothMinimum]:
        """The table's own minima, from those fits as starts."""
        return self._minimize_by_scans([(self, self._run(fit.strength, fit.minimum.warm_start)) for fit in fits])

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
            excess=fit.excess,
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
        if fit.penalty.has_l1:
            return None
        trial = Trial(fit.minimum.parameters, damping=1.0)
        model = self._by_scan([(self, trial)])[0] if self._sample is None else self._sample.of_rows(trial)
        assert model.hessian is not None
        return fit.noise(model.hessian, self.scaling, self.statistics.table.rows)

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
