"""The vectors whose exact products with the table's covariance the scoring scan returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spark_enet.core.data.joint import residual_vector, without_label
from spark_enet.core.data.matrices import Array

LABEL, PILOT_RESIDUAL = 0, 1  # columns of `Probes.matrix`; the second only if the pilot was fitted


@dataclass(frozen=True)
class Probes:
    """In the data's units. `pilot` holds the pilot's coefficients, and `by_fold` those fitted without each fold."""

    soft_directions: Array
    pilot: Sequence[Array] = ()
    by_fold: Sequence[Sequence[Array]] = ()

    @property
    def matrix(self) -> Array:
        no_effects = np.zeros(len(self.soft_directions))
        fits = [no_effects, *self.pilot, *(beta for fold in self.by_fold for beta in fold)]
        return np.column_stack([*map(residual_vector, fits), without_label(self.soft_directions)])

    def without(self, fold: int) -> Array:
        """The columns in which that fold's labels have no part."""
        start = PILOT_RESIDUAL + len(self.pilot) + sum(map(len, self.by_fold[:fold]))
        return np.array([LABEL, *range(start, start + len(self.by_fold[fold]))])


NO_PROBES = Probes(np.zeros((0, 0)))
