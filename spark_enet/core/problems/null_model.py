"""The fit under an endless L1 penalty, which shows where an automatic path of penalties must begin."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_enet.core.data.joint import residual_vector
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.model.objective import UNPENALISED, Objective, Strength
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.statistics import LABEL


@dataclass(frozen=True)
class NullModel:
    """Feature j enters the model once its standardized L1 penalty is below `slopes[j]`. `curvature` is the loss's."""

    scaling: Scaling
    slopes: Array
    curvature: float = 1.0

    @classmethod
    def of_mean(cls, moments: Moments, objective: Objective) -> NullModel:
        """Without bounds or free features. The fit is the mean mu, and slope_j = |E[x_j y]| / (d mu / d eta)."""
        scaling = Scaling.of(moments, objective)
        if moments.probes is None:
            moments = moments.probed(residual_vector(np.zeros(moments.width))[:, None])
        products = scaling.joint.feature_products(moments, LABEL) / scaling.predictor_unit
        mean_slope = objective.family.link.inverse_derivative(np.array(scaling.predictor_origin))
        return cls(scaling, np.abs(products) / mean_slope)

    @classmethod
    def at(cls, scaling: Scaling, theta: Array, gradient: Array, curvature: float = 1.0) -> NullModel:
        """From that fit, and the loss's gradient there. A slope against a bound lets no coefficient in."""
        subgradient = scaling.penalty(UNPENALISED).least_norm_subgradient(theta, gradient)
        return cls(scaling, np.abs(subgradient) * (theta == 0), curvature)

    def strongest(self, mix: float) -> float:
        """The least regParam that leaves every feature out. A ridge leaves none out, so it shrinks about tenfold."""
        if mix > 0:
            l1 = self.scaling.penalty(Strength(1.0, 1.0)).l1
            return float(np.max(self.slopes[l1 > 0] / l1[l1 > 0], initial=0.0) / mix * (1 + 1e-9))
        l2 = self.scaling.penalty(Strength(1.0, 0.0)).l2
        return float(10.0 * self.curvature / np.median(l2[l2 > 0])) if l2.any() else 0.0
