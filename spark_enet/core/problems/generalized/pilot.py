"""The pilot's fit of a generalized linear model, which must be finite however few rows a class or a level has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import Array, Mixed, entry_rows, is_dense
from spark_enet.core.model.objective import Strength
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.problem import PilotEstimate
from spark_enet.core.problems.smooth.centered_draws import CenteredDraws
from spark_enet.core.problems.smooth.problem import SmoothProblem
from spark_enet.core.problems.smooth.sample_loss import SampleLoss
from spark_enet.core.solvers.loss_sums import LossRequest, QuadraticModel
from spark_enet.core.solvers.proximal_newton import Trial
from spark_enet.core.solvers.subproblem import SmoothMinimum

PRIOR_SD = (
    1.0  # of a level's effect on the linear predictor. A smaller one biases the pilot, and a larger lets it stray.
)
LEAST_CURVATURE = 0.02  # of the mean. An outlier that has no curvature at the pilot's estimate must still be drawn.


def estimate_at(minimum: SmoothMinimum, scaling: Scaling, strength: Strength) -> PilotEstimate:
    """The scan is asked for the Hessian too."""
    request = LossRequest.at(scaling.objective.family, scaling, minimum.parameters, damping=0.0)
    least = LEAST_CURVATURE * minimum.model.curvature * scaling.curvature_unit
    return PilotEstimate(
        [request.parameters.coefficients], minimum.steps, strength, None, request, least_curvature=least
    )


class GeneralizedPilot(SmoothProblem):
    """The rows' loss, plus that of a normal prior about the null model."""

    pilot_fits_a_fold = 0

    @cached_property
    def _sample(self) -> SampleLoss:
        assert self._rows is not None
        return _LossWithPrior(self._rows, self.scaling, self._cold_start(Strength(0.0, 0.0)))

    def pilot_estimate(self, strengths: Sequence[Strength]) -> PilotEstimate:
        return estimate_at(self.solve(strengths[0], None), self.scaling, strengths[0])


class _LossWithPrior(SampleLoss):
    """It adds sum_j k_j theta_j^2 / (2 PRIOR_SD^2 e), where k_j is the kurtosis of feature j.

    The kurtosis puts a rare level's prior on its whole effect, and not on that of a standard deviation. The
    information e is n / Var(y / (d mu / d eta)) for n rows: about the number of events, where those are rare.

    Labels that are all alike say nothing of the features. The null model's means then take their place.
    """

    def __init__(self, draws: CenteredDraws, scaling: Scaling, null: Parameters) -> None:
        family = scaling.objective.family
        super().__init__(draws, scaling, family)
        slope = float(family.link.inverse_derivative(np.array(scaling.predictor_origin)))
        events = len(draws) * (slope / scaling.label_sd) ** 2 if scaling.label_sd else 0.5
        kurtosis = np.sum([_kurtosis(block, scaling.origin - draws.shift, scaling) for block, _ in self.blocks], axis=0)
        self._precision = kurtosis / (PRIOR_SD**2 * events)
        if not scaling.label_sd and scaling.objective.fit_intercept:
            mean = family.link.inverse(scaling.predictor_origin + self.predictors(null))
            super().__init__(replace(draws, rows=replace(draws.rows, y=mean)), scaling, family)

    def __call__(self, trial: Trial) -> QuadraticModel:
        model, theta = self.of_rows(trial), trial.point.coefficients
        pull = self._precision * theta
        gradient = model.gradient + Parameters(pull, 0.0, 0.0)
        ridge = np.diag(np.sqrt(self._precision))
        return replace(model, value=model.value + float(pull @ theta) / 2, gradient=gradient, ridge=ridge)


def _kurtosis(rows: Block, origin: Array, scaling: Scaling) -> Array:
    """These rows' part in E[z^4], for z = (x - origin) / sd. A sparse column's zeros add little, and are left out."""
    shares = rows.weights / scaling.weight
    if is_dense(rows.x):
        return shares @ np.square(np.square((rows.x - origin) * scaling.inverse))
    mixed = Mixed.of(rows.x)
    light, columns = mixed.light, mixed.columns
    stored = (light.data - origin[light.indices]) * scaling.inverse[light.indices]
    kurtosis = np.bincount(light.indices, shares[entry_rows(light)] * stored**4, rows.width).astype(float)
    kurtosis[columns] = shares @ np.square(np.square((mixed.numbers - origin[columns]) * scaling.inverse[columns]))
    return kurtosis
