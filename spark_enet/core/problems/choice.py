"""The one place where the loss decides how a table is fitted."""

from typing import Any

from spark_enet.core.model.objective import Objective
from spark_enet.core.problems.least_squares.sketched import least_squares_of
from spark_enet.core.problems.problem import Problem, Scans
from spark_enet.core.problems.smooth.problem import SmoothProblem
from spark_enet.core.problems.statistics import Statistics


def problem_of(statistics: Statistics, objective: Objective, scans: Scans | None = None) -> Problem[Any]:
    """A quadratic loss is settled by the moments. Any other is minimised by proximal Newton, which reads rows."""
    if objective.row_loss.is_quadratic:
        return least_squares_of(statistics, objective, scans)
    return SmoothProblem(statistics, objective, scans)
