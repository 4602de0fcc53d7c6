"""One penalty's fit under a smooth loss, on its way from the sketch's minimum to the table's."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spark_enet.core.data.joint import JointScaling
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.families.family import TINY
from spark_enet.core.gram.forms import gram_of
from spark_enet.core.linalg import Factor
from spark_enet.core.model.objective import Strength
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.penalty import Penalty
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.estimate import Noise
from spark_enet.core.problems.sandwich import Linearization, RowGradients, Sandwich
from spark_enet.core.problems.smooth.path import SmoothPath
from spark_enet.core.problems.smooth.sample_loss import CorrectedLoss, SampleLoss
from spark_enet.core.solvers.certificate import Point, stationarity
from spark_enet.core.solvers.loss_sums import QuadraticModel
from spark_enet.core.solvers.proximal_newton import LEAST_DAMPING, Trial
from spark_enet.core.solvers.subproblem import VALUE_ROUNDING, SmoothMinimum

# A refining step reuses the sample, and so repeats its error D in the Hessian. For a random symmetric D, |D D e|^2 is
# twice what two independent errors would leave.
REUSE = 2.0
REFUTED = 4.0  # standard errors


@dataclass(frozen=True)
class SmoothFit:
    """The `minimum` of the `sample`'s loss; or of the table's own, if that is None.

    `history` has the objective at each further scan. Like `objective`, it leaves out the loss's constant.
    A sample comes with its kind of `linearization`. `claimed_excess` is what the sandwich gave for the fit that the
    last scan measured, or infinity if that scan measured the Hessian too.

    A fit that stays where the scan measured it has the fit that it would have gone on to as `ahead`. Unless the
    last scan measured the Hessian, the fit that it measured is kept as `earlier`.
    """

    problem: SmoothPath
    strength: Strength
    minimum: SmoothMinimum
    sample: SampleLoss | None
    history: list[float]
    linearization: Callable[[SampleLoss, Penalty, Parameters], Linearization] | None = None
    claimed_excess: float = 0.0
    ahead: SmoothFit | None = None
    earlier: SmoothFit | None = None

    @property
    def penalty(self) -> Penalty:
        return self.minimum.penalty

    @cached_property
    def model(self) -> QuadraticModel:
        """The table's loss at the minimum, or its estimate."""
        return self.minimum.model if self.sample is None else self.sample.estimate(self.minimum.parameters)

    @property
    def objective(self) -> float:
        return self.model.value + self.penalty.value(self.minimum.parameters.coefficients)

    @cached_property
    def sandwich(self) -> Sandwich:
        assert self.sample is not None and self.linearization is not None
        return Sandwich(self.linearization(self.sample, self.penalty, self.minimum.parameters))

    @cached_property
    def sandwich_excess(self) -> float:
        return 0.0 if self.sample is None else self.sandwich.excess()

    @property
    def inflation(self) -> float:
        """The factor on the sandwich's variances: 1, or after refinement max(REUSE, gain / `claimed_excess`).

        The gain is how far the last step lowered the objective, which shows the true excess of the fit before it.
        """
        if not self.claimed_excess:
            return 1.0
        return max((self.history[-1] - self.objective) / self.claimed_excess, REUSE)

    @cached_property
    def held(self) -> QuadraticModel:
        """The sample's loss at the minimum, with the proximal terms that `model` leaves out."""
        assert self.sample is not None
        return self.sample(Trial(self.minimum.parameters))

    @cached_property
    def bias(self) -> Bias:
        return Bias.of(self)

    @property
    def excess(self) -> float:
        if self.ahead is not None:
            return self.ahead.excess_before
        return 0.0 if self.sample is None else self.inflation * self.sandwich_excess + self.bias.excess

    def variances(self) -> Array:
        """The mean squared errors of the coefficients, then of the intercept.

        A step that was not taken is the error, give or take its own.
        """
        if self.ahead is None:
            return self.inflation * self.sandwich.variances() + self._squares_of(self.bias.step)
        return self._squares_of(self.ahead.minimum.parameters - self.minimum.parameters) + self.ahead.variances()

    @cached_property
    def gain_without_curvature(self) -> float:
        """sum |g_j theta_j|, for the slope g that the sample's loss still has at its minimum.

        No step can follow a slope along a direction that has no curvature, as when a row that is far on the wrong side
        was not drawn. This is about what shrinking those coefficients could gain.
        """
        theta, model = self.minimum.parameters.coefficients, self.held
        slope = stationarity(Point(theta, model.value, model.gradient.coefficients), self.penalty)
        return float(np.abs(slope) @ np.abs(theta))

    def confirms_the_sandwich(self) -> bool:
        """Whether the last step, which an exact gradient asked for, stayed within the `earlier` fit's error bars.

        It does not where a rare level has rows that were not drawn, since the sandwich knows nothing of those.
        """
        if self.earlier is None:
            return False
        squares = self._squares_of(self.minimum.parameters - self.earlier.minimum.parameters)
        return bool((squares <= REFUTED**2 * self.earlier.variances()).all())

    def largest_error(self) -> float:
        """The largest mean squared error of a free coefficient j, over (H^-1)_jj. That compares with a decrement."""
        local = self.sandwich.linearization
        is_free = local.free[:-2]
        inverse_diagonal = np.sum(local.factor.whiten(np.eye(local.free.sum(), is_free.sum())) ** 2, axis=0)
        return float(np.max(self.variances()[:-1][is_free] / np.maximum(inverse_diagonal, TINY**0.5), initial=0.0))

    def _squares_of(self, step: Parameters) -> Array:
        on_intercept = step.intercept - self.problem.scaling.feature_origin @ step.coefficients
        return np.append(step.coefficients, on_intercept) ** 2

    def before_its_step(self) -> SmoothFit:
        """The fit at the point where the sample was corrected, whose gradient is exact."""
        assert isinstance(self.sample, CorrectedLoss)
        minimum = replace(self.minimum, parameters=self.sample.center, model=self.sample.estimate(self.sample.center))
        return replace(self, minimum=minimum, ahead=self)

    def part_way(self, share: float) -> Parameters:
        """That share of the step from the point at which the sample was corrected."""
        assert isinstance(self.sample, CorrectedLoss)
        return self.minimum.parameters * share + self.sample.center * (1.0 - share)

    @property
    def _objective_before(self) -> float:
        """The table's, where that step began."""
        return self.sample.table_objective(self.penalty) if isinstance(self.sample, CorrectedLoss) else np.inf

    @property
    def gain(self) -> float:
        """How far that step is expected to have lowered the objective."""
        return max(self._objective_before - self.objective, 0.0)

    @property
    def excess_before(self) -> float:
        """That of the point where the step began."""
        return self.gain + self.bias.excess

    def has_overshot(self, measured: CorrectedLoss) -> bool:
        """Whether the step raised the table's objective, given the sample corrected at its end."""
        before = self._objective_before
        return measured.table_objective(self.penalty) > before + VALUE_ROUNDING * max(abs(before), 1.0)

    def after_refining(self, sample: CorrectedLoss, minimum: SmoothMinimum) -> SmoothFit:
        """The next fit, which is the `minimum` of the newly corrected sample."""
        objective = min(self._objective_before, sample.table_objective(self.penalty))
        history = [*self.history, objective]
        has_hessian = sample.expansion.sums.hessian is not None  # then the gain says nothing of the sample's error
        claimed = np.inf if has_hessian else self.sandwich_excess
        earlier = None if has_hessian else replace(self, earlier=None)
        return replace(self, minimum=minimum, sample=sample, history=history, claimed_excess=claimed, earlier=earlier)

    def gradient_norm(self) -> float | None:
        """Of the objective's least-norm subgradient, where the gradient is exact."""
        if self.sample is not None and self.ahead is None:
            return None
        gradient = self.model.gradient
        point = Point(self.minimum.parameters.coefficients, self.model.value, gradient.coefficients)
        on_scale = 0.0 if self.minimum.has_kinks else gradient.scale
        return float(np.linalg.norm([*stationarity(point, self.penalty), gradient.intercept, on_scale]))

    @cached_property
    def information(self) -> Moments:
        """Fisher's. Unless the last scan has measured it, a fit to every row takes a scan for it."""
        known = self.sample.information if isinstance(self.sample, CorrectedLoss) else None
        return known or self.problem.information(self.minimum.parameters, self.sample)

    def noise(self, scaling: Scaling, rows: int) -> Noise:
        """Var = the dispersion times the inverse of the `information`."""
        objective, information = scaling.objective, self.information
        center = information.feature_mean if objective.fit_intercept else scaling.origin
        gram = gram_of(JointScaling.of(center, scaling.inverse, 0.0, 0.0), information)
        flatness = scaling.weight * scaling.curvature_unit / information.weight
        known = objective.family.dispersion
        dispersion = self.model.pearson if known is None else known * rows / scaling.weight  # for a unit of weight
        variance = dispersion * flatness / scaling.loss_unit
        return Noise(gram, flatness * self.penalty.l2, variance, center * scaling.inverse, is_known=known is not None)


@dataclass(frozen=True)
class Bias:
    """How far the proximal terms hold a fit back toward the expansion point, which at first is the pilot's estimate.

    With g their gradient at the fit, and H the Hessian without them, the fit falls short by the `step` H^-1 g. That
    costs the `excess` g'H^-1 g / 2.
    """

    step: Parameters
    excess: float

    @classmethod
    def of(cls, fit: SmoothFit) -> Bias:
        sample, penalty, point, held = fit.sample, fit.penalty, fit.minimum.parameters, fit.held
        assert sample is not None
        pull = held.gradient - fit.model.gradient
        gradient = np.append(pull.coefficients, [pull.intercept, 0.0])
        step = np.zeros_like(gradient)
        if gradient.any():
            hessian = sample.hessian(replace(sample.of_rows(Trial(point, LEAST_DAMPING)), ridge=held.ridge))
            free = _free_unknowns(sample.scaling, penalty, point)
            factor = Factor.of(hessian, np.append(penalty.curvature(point.coefficients), [0.0, 0.0]), keep=free)
            step[free] = factor.solve(gradient[free])
        return cls(Parameters(step[:-2], *step[-2:]), float(gradient @ step) / 2)


def _free_unknowns(scaling: Scaling, penalty: Penalty, point: Parameters) -> Array:
    """Of the coefficients, the intercept and the scale."""
    others = [scaling.objective.fit_intercept, scaling.objective.family.has_scale]
    return np.append(penalty.free(point.coefficients) & scaling.used, others)


class SmoothLinearization(Linearization):
    """The p + 2 unknowns are the coefficients, the intercept and the scale, which is free only if the family has one.

    With l' and l'' the derivatives of a row's loss by its linear predictor, the row has

    the gradient  g_n = (l' x, l', the derivative by the scale)
    the Hessian   H_n = l'' v v', for v = (x, 1, coupling / l'')

    Under the correction, g_n is that less its value at the expansion point, and H includes the proximal terms.
    """

    def __init__(self, sample: SampleLoss, penalty: Penalty, point: Parameters) -> None:
        self.sample, self.point = sample, point
        self.scaling, self.draws = sample.scaling, sample.draws
        self.hessian = sample.hessian(sample(Trial(point, LEAST_DAMPING)))
        self.penalty_curvature = np.append(penalty.curvature(point.coefficients), [0.0, 0.0])
        self.free = _free_unknowns(self.scaling, penalty, point)
        self.factor = Factor.of(self.hessian, self.penalty_curvature, keep=self.free)
        objective = self.scaling.objective
        self.solver_decrement = objective.tol**2 * objective.family.flatness(point)
        self.intercept = np.append(-self.scaling.feature_origin, [1.0, 0.0])

    def row_gradients(self, directions: Array, roots: Array) -> Iterator[RowGradients]:
        """A row's leverage leaves out its part in the scale, which all the rows share."""
        sample, count = self.sample, directions.shape[1]
        terms = sample.row_terms(self.point)
        on_predictor, on_scale = sample.sampled_gradients(terms)
        start = 0
        for products in sample.times(np.hstack([directions, roots])[:-1]):
            rows = slice(start, start + len(products))
            along = np.outer(on_scale[rows], directions[-1]) + on_predictor[rows, None] * products[:, :count]
            yield RowGradients(along, terms.curvature[rows] * np.sum(products[:, count:] ** 2, axis=1))
            start = rows.stop
