"""How close an estimate is to the fit on every row."""

from functools import cached_property

import numpy as np
from scipy.special import ndtri

from spark_enet.core.data.matrices import Array
from spark_enet.core.problems.inference import Errors, SamplingError, noise_variances
from spark_enet.core.solvers.certificate import duality_gap, stationarity
from spark_enet.core.threads import small_solves
from spark_enet.pipeline.estimate import Estimate
from spark_enet.pipeline.statistics import Statistics

REFUTED = 3.5  # standard errors
MANY, HELD, NARROWEST = 40, 0.98, 0.8


class Closeness:
    """`excess` is the estimated objective - optimum, standardized. The two certificates need an exact gradient."""

    def __init__(self, statistics: Statistics, estimate: Estimate, degrees_of_freedom: int) -> None:
        self.surrogate, self.point, self.degrees_of_freedom = statistics.surrogate, estimate.point, degrees_of_freedom
        self.penalty = penalty = self.surrogate.scaling.penalty(estimate.strength)
        self.estimate, self.draws = estimate, None if statistics.exact else statistics.draws
        self.excess = (
            estimate.expected_gain if estimate.history or self.sampling is None else self.sampling.excess_loss()
        )
        certified = statistics.exact or estimate.history
        self.duality_gap = duality_gap(self.point, penalty, self.surrogate.scaling.used) if certified else None
        self.gradient_norm = float(np.linalg.norm(stationarity(self.point, penalty))) if certified else None

    @cached_property
    def sampling(self) -> SamplingError | None:
        if self.draws is None or self.estimate.step is None:
            return None
        return SamplingError(self.surrogate, self.draws, self.penalty, self.point.theta, self.estimate.step)

    @cached_property
    def errors(self) -> Errors:
        with small_solves(len(self.point.theta)):
            return self._errors()

    def _errors(self) -> Errors:
        scaling = self.surrogate.scaling
        variances = np.zeros(len(self.point.theta) + 1) if self.sampling is None else self.sampling.variances()
        if (move := self.estimate.next_move) is not None:
            squares = np.append(move, (scaling.origin * scaling.inverse)[:-1] @ move) ** 2
            if self.sampling is not None and self.sampling.step.refines:
                free = np.append(self.sampling.free, False)
                variances = variances * _calibration(squares[free] / variances[free])
            # Where the exact gradient refutes an error bar, the move that it asks for is the bar.
            variances = np.where(squares > REFUTED**2 * variances, squares, variances)
        units = np.append(scaling.unit, scaling.scale[-1] * scaling.objective.fit_intercept)
        noise = None
        if not self.penalty.has_l1:
            noise = noise_variances(
                self.surrogate, self.penalty, self.point.theta, self.point.loss, self.degrees_of_freedom
            )
        return Errors(np.sqrt(variances) * units, None if noise is None else np.sqrt(variances + noise) * units)


def _calibration(squared_scores: Array) -> float:
    """The factor on the variances at which the intervals still hold nearly all of the next step's moves.

    Those moves are the errors, roughly. It narrows only a little: coefficients that share one error are one
    observation, however many they are.
    """
    if len(squared_scores) < MANY:
        return 1.0
    return float(np.clip(np.quantile(squared_scores, HELD) / ndtri(0.975) ** 2, NARROWEST**2, 1.0))
