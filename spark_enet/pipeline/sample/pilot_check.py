"""Whether a pilot from a few parts of the table was as good as a simple random sample would have been."""

import numpy as np
from scipy.special import chdtri

from spark_enet.core.data.centered import Centered
from spark_enet.core.data.folds import Subset
from spark_enet.core.data.matrices import Array
from spark_enet.core.linalg import Factor
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.streams import stream
from spark_enet.pipeline.sample.probes import PILOT_RESIDUAL
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.statistics import Statistics

TOLERATED = 2.0  # times the error of a simple random sample
FALSE_ALARMS = 0.001
DIRECTIONS = 32
RARE = 1 / 6  # a row of this leverage in the pilot is one of a kind that would be drawn six times
STRETCH_SD = 0.4  # of a row's derivative by Huber's scale; that by the intercept has 1
RIDGE = 1e-9  # standardized: a direction as flat as this counts for nothing, and one that the sketch missed for much


def is_typical(scanner: Scanner, statistics: Statistics) -> bool:
    """The fit's error is the pilot's times the sketch's, and the exact gradient now shows the pilot's."""
    sampling = statistics.sampling
    if sampling.salvaged or sampling.pilot_gradient is None or statistics.exact:
        return not sampling.salvaged
    if sampling.collapsed:
        return False
    with scanner.stage("fit"):
        scaling, hessian = statistics.surrogate.scaling, statistics.surrogate.loss.factor(RIDGE, damp=True)
        draws = statistics.draws
        assert draws is not None
        if sampling.measures is None or statistics.measured is None:
            gap = scaling.products(statistics.table)[:, PILOT_RESIDUAL] - sampling.pilot_gradient * scaling.inverse
            vector = sampling.probes.matrix[:, [PILOT_RESIDUAL]]
            residuals = [Centered.of(block, scaling.origin).project(vector)[0] for block in draws.rows.split()]
            gap, unit = gap[:-1], scaling.scale[-1]
        else:  # Huber's gradient is that of least squares on labels whose residuals are clipped
            measure, gradient = (
                sampling.measures[None],
                statistics.measured.sums[Subset()].standardized(scaling).gradient,
            )
            if _off_center(scanner, statistics, gradient):
                return False
            unit = measure.parameters.scale
            gap = unit * (sampling.pilot_gradient * scaling.inverse[:-1] - gradient.coefficients)
            blocks = draws.rows.split()
            residuals = [unit * measure.row_terms(block, Centered.of(block, measure.origin)).psi for block in blocks]
        step = hessian.solve(gap)
        by_chance = _by_chance(statistics, scaling, hessian, step, np.concatenate(residuals))
        return bool(gap @ step <= by_chance + 1e-18 * unit**2)


def _off_center(scanner: Scanner, statistics: Statistics, gradient: Parameters) -> bool:
    """Whether the pilot's intercept and scale alone are further off than all its unknowns could be by chance."""
    table = statistics.table
    rows = statistics.sampling.pilot_size * table.weight**2 / (table.rows * scanner.tally.weight_squares)
    squares = gradient.intercept**2 + (gradient.scale / STRETCH_SD) ** 2
    return bool(rows * squares > TOLERATED * table.width + chdtri(2, FALSE_ALARMS))


def _by_chance(statistics: Statistics, scaling: Scaling, hessian: Factor, step: Array, before: Array) -> float:
    """How much squared error a simple random pilot may leave, where `step` leads from this one to the table's fit.

    It is about chi-squared, with the mean and the degrees of freedom that the sketch gives for the rows' gradients;
    plus whatever is lost on rows so rare that such a pilot could miss all their kind.
    """
    draws, table = statistics.draws, statistics.table
    assert draws is not None
    size, frame = statistics.sampling.pilot_size, hessian.trace_directions(DIRECTIONS, stream(0, "typical"))
    products = np.vstack([each for _, each in scaling.project(draws.rows, np.column_stack([step, frame]))]).T
    after, whitened = before - products[0], products[1:]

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
