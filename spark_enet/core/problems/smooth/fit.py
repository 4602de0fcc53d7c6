"""One penalty's fit under a smooth loss, on its way from the sketch's minimum to the table's."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.gram.base import Gram
from spark_enet.core.model.objective import Strength
from spark_enet.core.model.penalty import Penalty
from spark_enet.core.problems.estimate import Noise
from spark_enet.core.problems.sandwich import Sandwich
from spark_enet.core.problems.smooth.linearization import SmoothLinearization
from spark_enet.core.problems.smooth.sample_loss import SampleLoss
from spark_enet.core.solvers.certificate import Point, stationarity
from spark_enet.core.solvers.loss_sums import QuadraticModel
from spark_enet.core.solvers.proximal_newton import SmoothMinimum

# A refining step reuses the sample, and so repeats its error D in the Hessian. For a random symmetric D, |D D e|^2 is
# twice what two independent errors would leave.
REUSE = 2.0
USUAL_OBJECTIVE = 3.0  # scales. Outliers can make the objective larger, which must not loosen a tolerance.


@dataclass(frozen=True)
class SmoothFit:
    """The `minimum` of the `sample`'s loss; or of the table's own, if that is None.

    `history` has the objective at each further scan. Like `objective`, it leaves out the constant beyond the fence.
    `claimed_excess` is what the sandwich gave for the fit that the last scan measured.
    """

    strength: Strength
    penalty: Penalty
    minimum: SmoothMinimum
    sample: SampleLoss | None
    history: list[float]
    claimed_excess: float = 0.0

    @cached_property
    def model(self) -> QuadraticModel:
        """The table's loss at the minimum, or its estimate."""
        return self.minimum.model if self.sample is None else self.sample.estimate(self.minimum.parameters)

    @property
    def objective(self) -> float:
        return self.model.value + self.penalty.value(self.minimum.parameters.coefficients)

    @cached_property
    def sandwich(self) -> Sandwich:
        assert self.sample is not None
        return Sandwich(SmoothLinearization(self.sample, self.penalty, self.minimum.parameters))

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

    @property
    def excess(self) -> float:
        return self.inflation * self.sandwich_excess

    def variances(self) -> Array:
        return self.inflation * self.sandwich.variances()

    def is_within(self, tol: float) -> bool:
        size = min(self.objective + self.model.beyond_fence, USUAL_OBJECTIVE * self.minimum.parameters.scale)
        return not self.minimum.collapsed and self.excess <= tol * size

    def gradient_norm(self) -> float | None:
        """Of the objective's least-norm subgradient, where the gradient is exact."""
        if self.sample is not None:
            return None
        gradient = self.model.gradient
        point = Point(self.minimum.parameters.coefficients, self.model.value, gradient.coefficients)
        on_scale = 0.0 if self.minimum.collapsed else gradient.scale
        return float(np.linalg.norm([*stationarity(point, self.penalty), gradient.intercept, on_scale]))

    def noise(self, gram: Gram) -> Noise | None:
        """Huber's formula: that of least squares, with sigma^2 = s^2 E[psi^2] / E[rho'']^2.

        `gram` has E[x x'] over inliers and outliers alike. The loss's curvature is E[rho''] / s times that, so the
        ridge is multiplied by s / E[rho'']. At a scale of zero the formula does not hold.
        """
        if self.minimum.collapsed:
            return None
        model = self.minimum.model
        flatness = self.minimum.parameters.scale / max(model.inliers, 1e-12)
        return Noise(gram, flatness * self.penalty.l2, flatness**2 * model.psi_square)
