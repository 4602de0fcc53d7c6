"""The matrix M of the scores, as far as a pilot can know it."""

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import Array
from spark_enet.core.linalg import Factor, flat_directions
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.sampling.unseen import UNSEEN_ROWS

HIGH_LEVERAGE = 0.15  # a pilot row of this much is one of a kind that has under seven


def pilot_hessian(gram: Array, curvature: Array, rows: int) -> Factor:
    """M from a pilot of that many rows. A direction in which it never moves gets a large score, not an infinite one.

    A direction that is merely flat keeps its curvature, so that rows which stand out along it are found.
    """
    floor = UNSEEN_ROWS / rows
    if (curvature >= floor).all():
        return Factor.of(gram, curvature, damp=True)
    values, vectors = flat_directions(gram, floor)
    unseen = vectors[:, values == 0]
    return Factor.of(gram + floor * unseen @ unseen.T if unseen.size else gram, curvature, damp=True)


def high_leverages(pilot: Block, scaling: Scaling, hessian: Factor, rng: np.random.Generator) -> Array:
    """Each row's leverage within the pilot where that stands out, as in a level of a few rows; otherwise zero."""
    least = max(HIGH_LEVERAGE, 3 * pilot.width / len(pilot))
    share, found = pilot.weights / scaling.weight, np.zeros(len(pilot))
    rough = scaling.project(pilot, hessian.trace_directions(16, rng))  # to pick the rows that are worth an exact one
    likely = np.flatnonzero(share * np.concatenate([np.sum(products**2, axis=1) for _, products in rough]) > least / 2)
    pieces = (scaling.standardize(block) for block in pilot.take(likely).split(outputs=pilot.width))
    found[likely] = np.concatenate([np.zeros(0), *(np.sum(hessian.whiten(x.T) ** 2, axis=0) for x in pieces)])
    found *= share
    return np.where(found > least, found, 0.0)
