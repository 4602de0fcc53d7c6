"""The penalties that tuning tries."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spark_enet.core.data.moments import Moments
from spark_enet.core.model.objective import UNPENALISED, Objective, Strength
from spark_enet.core.model.scaling import Scaling, residual_vector
from spark_enet.core.solvers.certificate import Point, stationarity
from spark_enet.pipeline.sample.probes import LABEL

RULES = ("min", "1se")


@dataclass(frozen=True)
class Search:
    """With no `reg_params`, each mix gets a path from the least penalty that zeroes every coefficient, downward.

    If `open_ended`, the path may go on beyond `path_ratio`.
    """

    elastic_net_params: Sequence[float]
    reg_params: Sequence[float] | None = None
    path_length: int = 30
    path_ratio: float = 1e-5
    folds: int = 5
    rule: str = "min"
    open_ended: bool = False

    @property
    def step(self) -> float:
        """From one penalty of a path to the next."""
        return float(self.path_ratio ** (1 / max(self.path_length - 1, 1)))

    def strengths(
        self,
        moments: Moments,
        objective: Objective,
        stretches: int = 1,
        null: Point | None = None,
        curvature: float = 1.0,
    ) -> list[Strength]:
        """Each stretch of a path spans `path_ratio`.

        `null` is the fit under an endless L1 penalty, where that is not simply the mean; `curvature` is the loss's
        there.
        """
        if self.reg_params is not None:
            return [Strength(reg, mix) for mix in self.elastic_net_params for reg in self.reg_params]
        scaling = Scaling.of(moments, objective)
        if moments.probes is None:
            moments = moments.probed(residual_vector(np.zeros(moments.width))[:, None])
        pull = np.abs(scaling.products(moments)[:-1, LABEL]) / scaling.scale[-1]
        if null is not None:  # a pull against a bound lets no coefficient in
            pull = np.abs(stationarity(null, scaling.penalty(UNPENALISED))) * (null.theta == 0)
        unit, strengths = scaling.penalty(Strength(1.0, 1.0)), []
        for mix in self.elastic_net_params:
            if mix > 0:
                top = np.max(pull[unit.l1 > 0] / unit.l1[unit.l1 > 0], initial=0.0) / mix * (1 + 1e-9)
            else:  # a ridge zeroes nothing: start where it shrinks about tenfold
                ridge = scaling.penalty(Strength(1.0, 0.0)).l2
                top = 10.0 * curvature / np.median(ridge[ridge > 0]) if ridge.any() else 0.0
            points = range(1 + stretches * (self.path_length - 1))
            strengths += [Strength(float((top or 1.0) * self.step**point), mix) for point in points]
        return strengths
