"""A generalized linear model as a problem.

Its curvature changes with the fit, which Huber's hardly does. So a scan measures the Hessian too, the sketch is matched
to it (`matched_loss.py`), and a pilot that proves to be far off is replaced.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from spark_enet.core.data.folds import Subset
from spark_enet.core.data.matrices import Array
from spark_enet.core.families.family import FISHER, Damping
from spark_enet.core.families.generalized import Generalized
from spark_enet.core.model.objective import UNPENALISED, Strength
from spark_enet.core.model.parameters import Minimum, Parameters
from spark_enet.core.model.penalty import Penalty
from spark_enet.core.problems.estimate import Estimate
from spark_enet.core.problems.generalized.linearization import MatchedLinearization
from spark_enet.core.problems.generalized.matched_loss import MatchedLoss
from spark_enet.core.problems.generalized.pilot import GeneralizedPilot, estimate_at
from spark_enet.core.problems.generalized.separation import separating_features
from spark_enet.core.problems.problem import Passes, PilotEstimate, Problem, Validation
from spark_enet.core.problems.sandwich import Linearization
from spark_enet.core.problems.smooth.fit import SmoothFit, SmoothLinearization
from spark_enet.core.problems.smooth.problem import PILOT_TOL, SmoothProblem
from spark_enet.core.problems.smooth.sample_loss import CorrectedLoss, SampleLoss
from spark_enet.core.problems.statistics import SampledStatistics
from spark_enet.core.solvers.loss_sums import ExpansionPoint, LossRequest, LossSums, QuadraticModel
from spark_enet.core.solvers.proximal_newton import Trial
from spark_enet.core.solvers.subproblem import SmoothMinimum
from spark_enet.errors import AccuracyWarning

NOT_CONVEX_MARGIN = 0.01  # on a squared decrement. Such a loss can be far flatter than Fisher's curvature says.
LEAST_VARIANCE = 1e-11  # of a standardized feature, under the rows' curvatures. Matching would lose one that has less.
FULL_FIT = Passes(until_tol=True)
ASTRAY = 2.0  # times the null model's loss. An estimate that is worse has missed an outlier, and is no place to expand.
FAR_MOVE = 0.7  # the root mean square move of the linear predictors, beyond which a sketch no longer suits the fit


class GeneralizedProblem(SmoothProblem):
    """Minimises the mean of half the unit deviance, plus the penalty."""

    pilot_fits_a_fold = 0

    @property
    def family(self) -> Generalized:
        assert isinstance(self.objective.family, Generalized)
        return self.objective.family

    def missed_columns(self) -> Array:
        """The label is among them, since a sample may lack a rare class."""
        return self._squares.missed_columns()

    # The sketch's loss

    @cached_property
    def _sample(self) -> SampleLoss | None:
        """Uncorrected, if the pilot's estimate was astray."""
        statistics = self.statistics
        if self._rows is None:
            return None
        plain = SampleLoss(self._rows, self.scaling, self.family)
        if not isinstance(statistics, SampledStatistics) or statistics.subset not in statistics.expansions:
            return plain
        expansion, null = statistics.expansions[statistics.subset], plain.estimate(self._cold_start(UNPENALISED))
        is_astray = not expansion.sums.standardized(self.scaling).value <= ASTRAY * max(null.value, 1.0)
        return plain if is_astray else self._corrected_at(expansion)

    def _corrected_at(self, expansion: ExpansionPoint) -> CorrectedLoss:
        assert self._rows is not None
        if expansion.sums.hessian is None:
            return super()._corrected_at(expansion)
        return MatchedLoss(self._rows, self.scaling, expansion)

    def _linearized(self, sample: SampleLoss, penalty: Penalty, point: Parameters) -> Linearization:
        kind = MatchedLinearization if isinstance(sample, MatchedLoss) else SmoothLinearization
        return kind(sample, penalty, point)

    def _requests_at(self, point: Parameters) -> list[LossRequest]:
        """With a Hessian, if the scoring scan took one. Fisher's information comes too, if that is another matrix."""
        assert isinstance(self.statistics, SampledStatistics)
        if self.statistics.at_pilot is None or self.statistics.at_pilot.sums.hessian is None:
            return super()._requests_at(point)
        dampings: list[Damping] = [0.0] if self.family.curvature_is_fishers else [0.0, FISHER]
        return [self._request(Trial(point, damping)) for damping in dampings]

    def _corrected_by(self, request: LossRequest, sums: Sequence[LossSums]) -> CorrectedLoss:
        sample = super()._corrected_by(request, sums)
        if len(sums) > 1:
            sample.information = sums[1].hessian
        return sample

    # When a sampled fit is the full fit

    def _is_blind(self, fit: SmoothFit) -> bool:
        """The exact Hessian makes up for what a sketch has missed, unless a direction has next to no curvature.

        That is so of an amount whose stray values dwarf the rest, and on the plateaus of a loss that is not convex.
        Under such a loss, a long step on a sketch may also lead to a poorer minimum.
        """
        if not isinstance(fit.sample, MatchedLoss):
            return super()._is_blind(fit)
        if not self.family.is_convex:
            if _has_moved_far(fit):
                return True
        elif fit.minimum.converged and fit.gain_without_curvature > max(self._tolerance(fit), fit.gain):
            return True
        hessian = fit.sample.expansion.sums.hessian
        assert hessian is not None
        return bool((hessian.feature_variance * self.scaling.inverse**2 < LEAST_VARIANCE)[self.scaling.used].any())

    def _start_is_close(self, fit: SmoothFit, passes: Passes) -> bool:
        """With exact Hessians, the full fit is seldom a further pass away."""
        return super()._start_is_close(fit, FULL_FIT if isinstance(fit.sample, MatchedLoss) else passes)

    def _end_is_close(self, fit: SmoothFit, passes: Passes) -> bool:
        """By a bound on the decrement at the step's end, which spares the scan that would measure it.

        The table's gradient there has two parts: the remainder of its expansion, and what the proximal terms hold back.
        """
        if not isinstance(fit.sample, MatchedLoss):
            return False
        spare = self._tolerance(fit) ** 0.5 - fit.sample.remainder_bound(fit.minimum.parameters) ** 0.5
        return spare >= 0 and 2 * fit.bias.excess <= spare**2

    def _tolerance(self, fit: SmoothFit) -> float:
        return super()._tolerance(fit) * (1.0 if self.family.is_convex else NOT_CONVEX_MARGIN)

    # The final fits

    @property
    def _infinite_intercept(self) -> float | None:
        label_mean = self.statistics.table.label_mean
        return self.family.infinite_intercept(label_mean) if self.objective.fit_intercept else None

    def estimates_together(
        self, parts: Sequence[SmoothProblem], strengths: Sequence[Strength], passes: Passes
    ) -> list[list[Estimate]]:
        constant = {
            at: [part._constant_estimate(strength, intercept) for strength in strengths]
            for at, part in enumerate(parts)
            if isinstance(part, GeneralizedProblem) and (intercept := part._infinite_intercept)
        }
        others = [part for at, part in enumerate(parts) if at not in constant]
        found = iter(super().estimates_together(others, strengths, passes) if others else ())
        return [constant.get(at) or next(found) for at in range(len(parts))]

    def _constant_estimate(self, strength: Strength, intercept: float) -> Estimate:
        """As in Spark."""
        point = Parameters(self.scaling.penalty(strength).within(np.zeros(self.statistics.table.width)))
        message = (
            f"Every label is {self.statistics.table.label_mean:g}, so the coefficients are zero, the intercept is "
            "infinite, and the model predicts that for every row. Check the label and any filter."
        )
        return Estimate(
            strength=strength,
            scaling=self.scaling,
            parameters=Parameters(self.scaling.coefficients(point.coefficients), intercept),
            minimum=Minimum(point, 0, True, point),
            rows=self.statistics.table.rows,
            objective=0.0,
            mean_square=0.0,
            deviance=0.0,
            warnings=[AccuracyWarning(message)],
        )

    def _estimate(self, fit: SmoothFit, passes: Passes) -> Estimate:
        estimate = replace(super()._estimate(fit, passes), separating=self._separating(fit))
        loss = max(estimate.objective - fit.penalty.value(estimate.theta), 0.0)
        return replace(estimate, deviance=2 * loss * self.scaling.loss_unit)

    def _separating(self, fit: SmoothFit) -> Array:
        """A penalty keeps a coefficient finite. A sketch has the rows that would stand in the way of a separation.

        A model with a parameter for each count fits its zeros exactly, as it is meant to.
        """
        table, sample, none = self.statistics.table, fit.sample, np.zeros(0, dtype=int)
        is_free = (fit.penalty.l1 == 0) & (fit.penalty.l2 == 0) & self.scaling.used
        is_saturated = table.rows <= self.scaling.used.sum() + 1 and np.isinf(self.family.largest_mean)
        if not is_free.any() or is_saturated or not self.family.is_valid(np.zeros(1)).all():
            return none
        if sample is None:
            return separating_features(fit.minimum.parameters.coefficients, fit.information, table, self.scaling)
        end = (fit.ahead or fit).minimum.parameters
        if not isinstance(sample, CorrectedLoss) or not self._moves_a_row(end - sample.center):
            return none
        assert isinstance(self.statistics, SampledStatistics)
        drawn = GeneralizedProblem(self.statistics.drawn_rows_alone(), self.objective)
        minimum = drawn.solve(fit.strength, drawn.scaling.standardized(self.in_data_units(fit.minimum)))
        return drawn._separating(SmoothFit(drawn, fit.strength, minimum, None, []))

    def _moves_a_row(self, step: Parameters) -> bool:
        """Under separation, every step moves the separated rows' linear predictors by 1 or more."""
        assert self._rows is not None
        direction = np.append(step.coefficients, step.intercept)[:, None]
        pieces = SampleLoss(self._rows, self.scaling, self.family).times(direction)
        return any(np.abs(moves).max() > 0.5 for moves in pieces)

    # Cross-validation

    def can_fit_without(self, fold: int) -> bool:
        return self.restricted(Subset(fold))._infinite_intercept is None

    def _validation(
        self, training: Problem[SmoothMinimum], minimum: SmoothMinimum, model: QuadraticModel
    ) -> Validation:
        """By the deviance, which is twice the loss."""
        found = super()._validation(training, minimum, model)
        return replace(found, loss=2 * found.loss, bounded_loss=2 * found.bounded_loss)

    # The pilot

    def is_far_from_pilot(self, weakest: Strength) -> bool:
        """If the loss is not convex, no new sketch would help: see `_is_blind`."""
        statistics = self.statistics
        if not isinstance(statistics, SampledStatistics) or not statistics.corrected or self._infinite_intercept:
            return False
        if not isinstance(self._sample, CorrectedLoss):
            return True
        [fit] = self._first_fits([weakest])
        return self.family.is_convex and _has_moved_far(fit) and not self._is_settled(fit, FULL_FIT)

    def as_pilot(self) -> SmoothProblem:
        """An earlier scan's sketch serves as it is, with its correction; unless that scan's estimate was astray."""
        statistics = self.statistics
        if isinstance(statistics, SampledStatistics):
            if isinstance(self._sample, CorrectedLoss):
                return self
            statistics = statistics.drawn_rows_alone()
        return GeneralizedPilot(statistics, replace(self.objective, tol=max(self.objective.tol, PILOT_TOL)))

    def pilot_estimate(self, strengths: Sequence[Strength]) -> PilotEstimate:
        return estimate_at(self.solve(strengths[0], None), self.scaling, strengths[0])


def _has_moved_far(fit: SmoothFit) -> bool:
    """From the expansion point. The moves are weighed by each row's larger curvature, of the two ends'."""
    sample, point = fit.sample, fit.minimum.parameters
    assert isinstance(sample, CorrectedLoss)
    weights = sample.draws.rows.weights * np.maximum(sample.row_terms(point).curvature, sample.center_terms.curvature)
    return bool(weights @ sample.moves(point) ** 2 > FAR_MOVE**2 * weights.sum())
