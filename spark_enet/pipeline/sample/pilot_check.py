"""Whether the pilot was good enough. One from a few parts of the table must be as good as a simple random sample."""

from dataclasses import astuple

import numpy as np
from scipy.special import chdtri

from spark_enet.core.data.matrices import Array
from spark_enet.core.gram.dense import DenseGram
from spark_enet.core.linalg import Factor
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.problem import AtPilot
from spark_enet.core.streams import stream
from spark_enet.pipeline.findings import Findings, SketchRecord
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.tuning.grid import Grid

TOLERATED = 2.0  # times the error of a simple random sample
FALSE_ALARMS = 0.001
DIRECTIONS = 32  # random ones, behind the gradients' covariance
RARE = 1 / 6  # a row of this leverage in the pilot is one of a kind that would be drawn six times
RIDGE = 1e-9  # standardized: a direction as flat as this counts for nothing, and one that the sketch missed for much


def needs_a_better_pilot(scanner: Scanner, findings: Findings, grid: Grid) -> bool:
    with scanner.stage("fit"):
        if findings.is_sampled and findings.problem.is_far_from_pilot(grid.weakest(findings.statistics.table)):
            return True
    return not is_typical(scanner, findings) and not is_within_tol(scanner, findings, grid)


def is_typical(scanner: Scanner, findings: Findings) -> bool:
    """The fit's error is the pilot's times the sketch's, and the exact gradient now shows the pilot's.

    With d = the table's gradient less the pilot's own, both at the pilot's estimate, the pilot's squared error is
    d' H^-1 d. It is typical if a simple random sample could have left that much.
    """
    sampling, problem = findings.sampling, findings.problem
    if sampling is None or not findings.is_sampled:
        return True
    pilot = sampling.pilot
    if sampling.is_short or pilot.products is None:
        return not sampling.is_short
    if pilot.has_kinks:
        return False
    with scanner.stage("fit"):
        table, scaling = problem.at_pilot(), problem.table_scaling
        if _is_off_center(table, sampling, scanner.tally.weight_squares):
            return False
        assert isinstance(problem.gram, DenseGram)  # as a sketch's always is
        hessian = problem.gram.factor(RIDGE, damp=True)
        difference = table.products - pilot.products * scaling.inverse
        step = hessian.solve(difference)
        by_chance = _by_chance(sampling, scaling, hessian, step, table.residuals)
        return bool(difference @ step <= by_chance + 1e-18 * table.unit**2)


def is_within_tol(scanner: Scanner, findings: Findings, grid: Grid) -> bool:
    """Whether the fits are close enough, however poor the pilot.

    A sketch that has missed a column cannot tell. Nor does the whole table's fit vouch for those of the folds.
    """
    sampling, problem = findings.sampling, findings.problem
    if sampling is None or sampling.is_short or sampling.pilot.has_kinks or scanner.folds is not None:
        return False
    with scanner.stage("fit"):
        strengths = sorted(grid.strengths(problem.statistics.table), key=astuple)
        ends = list(dict.fromkeys([strengths[0], strengths[-1]]))
        return not len(problem.missed_columns()) and problem.is_within_tol(ends)


def _is_off_center(at_pilot: AtPilot, sampling: SketchRecord, weight_squares: float) -> bool:
    """Whether the pilot's other unknowns alone are further off than its coefficients too could be by chance."""
    table = sampling.table
    effective_rows = sampling.pilot.size * table.weight**2 / (table.rows * weight_squares)
    return bool(effective_rows * at_pilot.off_center > TOLERATED * table.width + chdtri(2, FALSE_ALARMS))


def _by_chance(sampling: SketchRecord, scaling: Scaling, hessian: Factor, step: Array, before: Array) -> float:
    """How much squared error a simple random pilot may leave, where `step` leads from this one to the table's fit.

    `before` has the drawn rows' residuals before that step. The error is about chi-squared, with the mean and the
    degrees of freedom that the sketch gives for the rows' gradients; plus whatever is lost on rows so rare that such a
    pilot could miss all their kind.
    """
    draws, table, size = sampling.draws, sampling.table, sampling.pilot.size
    roots = hessian.trace_directions(DIRECTIONS, stream(0, "typical"))
    products = np.vstack([each for _, each in scaling.project(draws.rows, np.column_stack([step, roots]))]).T
    after, whitened = before - products[0], products[1:]

    share = draws.rows.weights / table.weight
    leverage = np.sum(whitened**2, axis=0) * share * draws.expected * table.rows / size
    rare = leverage > max(RARE, 3 * table.width / size)
    missed = max(float(share[rare] @ (before**2 - after**2)[rare]), 0.0)

    gradients = whitened * (after * share * np.sqrt(draws.expected * table.rows / size))
    covariance = gradients @ gradients.T
    mean = float(np.trace(covariance))
    if not mean:
        return TOLERATED * missed
    freedom = 1.0 / float(np.sum((covariance / mean) ** 2))
    return TOLERATED * missed + mean * max(TOLERATED, chdtri(freedom, FALSE_ALARMS) / freedom)
