"""Each fold's held-out loss along a path of penalties.

The scans keep their totals by fold. A fold's training loss is built from the other folds' totals and drawn rows; its
validation loss is built the same way from its own.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.model.objective import UNPENALISED, Strength
from spark_enet.core.problems.problem import Problem, Validation

FLAT = 1e-4  # a share of the loss that is not worth a longer path


class Curve:
    """A `Validation` for each fold, at the strengths tried so far. A fold counts by its share of the table's weight."""

    def __init__(self, problem: Problem[Any]) -> None:
        self.problem, statistics = problem, problem.statistics
        self._folds = statistics.by_fold.present()
        self._shares = np.array([moments.weight for moments in self._folds.values()]) / statistics.table.weight
        self._validations: dict[Strength, Sequence[Validation]] = {}

    def extend(self, strengths: Sequence[Strength]) -> None:
        if new := [strength for strength in strengths if strength not in self._validations]:
            by_fold = self.problem.validate(list(self._folds), new)
            self._validations.update(zip(new, zip(*by_fold, strict=True), strict=True))

    @property
    def converged(self) -> bool:
        return all(each.converged for by_fold in self._validations.values() for each in by_fold)

    def fold_losses(self, strength: Strength) -> list[float]:
        return [float(each.loss) for each in self._validations[strength]]

    def loss(self, strength: Strength) -> float:
        return float(self._shares @ self.fold_losses(strength))

    def mean_square(self, strength: Strength) -> float:
        """The held-out mean squared error, whatever the loss."""
        return float(self._shares @ [each.mean_square for each in self._validations[strength]])

    def _bounded_losses(self, strength: Strength) -> Array:
        return np.array([each.bounded_loss for each in self._validations[strength]])

    def standard_error(self, strength: Strength) -> float:
        """Of the mean over K folds: sqrt(the folds' variance / (K - 1)). An outlier's size has no part in it."""
        losses = self._bounded_losses(strength)
        variance = self._shares @ (losses - self._shares @ losses) ** 2
        return float(np.sqrt(variance / (len(losses) - 1)))

    def is_flat(self, path: Sequence[Strength], step: float) -> bool:
        """Whether weaker penalties have nothing to add.

        The path's end cannot say by itself: with features on very different scales the curve rests, then falls again.
        So the fit with no penalty is asked too.
        """
        losses = [self.loss(strength) for strength in path]
        best = int(np.argmin(losses))
        rounding = 1e-13 * self.problem.for_scaling(self.problem.statistics.table).label_variance
        enough = max(FLAT * self._shares @ self._bounded_losses(path[best]), rounding)
        at_end = best + 1 == len(path) or path[best + 1].elastic_net_param != path[best].elastic_net_param
        still_to_gain = (losses[best - 1] - losses[best]) * step**2 / (1 - step**2)  # the excess falls as regParam^2
        return losses[best] - self.loss(UNPENALISED) <= enough and not (at_end and still_to_gain > enough)
