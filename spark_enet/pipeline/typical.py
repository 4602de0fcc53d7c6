"""Whether a pilot from a few parts of the table was as good as a simple random sample would have been."""

import numpy as np
from scipy.special import chdtri

from spark_enet.core.centered import Centered
from spark_enet.core.linalg import Factor
from spark_enet.core.matrices import Array
from spark_enet.core.sampling import stream
from spark_enet.pipeline.probes import PILOT_RESIDUAL
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.statistics import Statistics

TOLERATED = 2.0  # times the error of a simple random sample
FALSE_ALARMS = 0.001
DIRECTIONS = 32
RARE = 1 / 6  # a row of this leverage in the pilot is one of a kind that would be drawn six times
RIDGE = 1e-9  # standardized: a direction as flat as this counts for nothing, and one that the sketch missed for much


def is_typical(scanner: Scanner, statistics: Statistics) -> bool:
    """The fit's error is the pilot's times the sketch's, and the exact gradient now shows the pilot's."""
    sampling = statistics.sampling
    if sampling.salvaged or sampling.pilot_gradient is None or statistics.exact:
        return not sampling.salvaged
    with scanner.stage("fit"):
        scaling, hessian = statistics.surrogate.scaling, statistics.surrogate.loss.factor(RIDGE, damp=True)
        gap = (scaling.products(statistics.table)[:, PILOT_RESIDUAL] - sampling.pilot_gradient * scaling.inverse)[:-1]
        step = hessian.solve(gap)
        return bool(gap @ step <= _by_chance(statistics, hessian, step) + 1e-18 * scaling.scale[-1] ** 2)


def _by_chance(statistics: Statistics, hessian: Factor, step: Array) -> float:
    """How much squared error a simple random pilot may leave, where `step` leads from this one to the table's fit.

    It is about chi-squared, with the mean and the degrees of freedom that the sketch gives for the rows' gradients;
    plus whatever is lost on rows so rare that such a pilot could miss all their kind.
    """
    draws, table, scaling = statistics.draws, statistics.table, statistics.surrogate.scaling
    assert draws is not None
    size, frame = statistics.sampling.pilot_size, hessian.trace_directions(DIRECTIONS, stream(0, "typical"))
    vectors = np.zeros((table.width + 1, 2 + frame.shape[1]))
    vectors[:, 0] = statistics.sampling.probes.matrix[:, PILOT_RESIDUAL]
    vectors[:-1, 1:] = np.column_stack([step, frame]) * scaling.inverse[:-1, None]
    products = np.hstack([Centered.of(block, scaling.origin).project(vectors) for block in draws.rows.split()])
    before, after, whitened = products[0], products[0] - products[1], products[2:]

    share = draws.rows.weights / table.weight
    leverage = np.sum(whitened**2, axis=0) * share * draws.expected * table.rows / size
    rare = leverage > max(RARE, 3 * table.width / size)
    missed = max(float(share[rare] @ (before**2 - after**2)[rare]), 0.0)
    pulls = whitened * (after * share * np.sqrt(draws.expected * table.rows / size))
    covariance = pulls @ pulls.T
    if not (mean := float(np.trace(covariance))):
        return TOLERATED * missed
    freedom = 1.0 / float(np.sum((covariance / mean) ** 2))
    return TOLERATED * missed + mean * max(TOLERATED, chdtri(freedom, FALSE_ALARMS) / freedom)
