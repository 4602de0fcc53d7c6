"""The one place where the family decides how a table is fitted."""

from typing import Any

from spark_enet.core.families.family import DEFAULT_EPSILON, Family, Gaussian
from spark_enet.core.families.huber import Huber
from spark_enet.core.model.objective import Objective
from spark_enet.core.problems.huber import HuberProblem
from spark_enet.core.problems.least_squares.sketched import least_squares_of
from spark_enet.core.problems.problem import FullTable, Problem
from spark_enet.core.problems.smooth.problem import SmoothProblem
from spark_enet.core.problems.statistics import Statistics

LOSSES = ("squaredError", "huber")


def family_of(loss: str, epsilon: float = DEFAULT_EPSILON) -> Family:
    """From the params of those names."""
    return {"squaredError": Gaussian(), "huber": Huber(epsilon)}[loss]


def moments_suffice(objective: Objective) -> bool:
    """Whether the moments of the rows settle the fit, so that one scan gives it exactly."""
    return objective.family.is_quadratic


def problem_of(statistics: Statistics, objective: Objective, full_table: FullTable | None = None) -> Problem[Any]:
    """Where the moments do not suffice, the loss is minimised by proximal Newton, which reads rows."""
    if moments_suffice(objective):
        return least_squares_of(statistics, objective, full_table)
    kind = HuberProblem if isinstance(objective.family, Huber) else SmoothProblem
    return kind(statistics, objective, full_table)
