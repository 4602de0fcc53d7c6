"""The one place where the family decides how a table is fitted."""

from typing import Any

from spark_enet.core.families.family import Family, Gaussian
from spark_enet.core.families.huber import Huber
from spark_enet.core.model.objective import Objective
from spark_enet.core.problems.huber import HuberProblem
from spark_enet.core.problems.least_squares.sketched import least_squares_of
from spark_enet.core.problems.problem import FullTable, Problem
from spark_enet.core.problems.smooth.problem import SmoothProblem
from spark_enet.core.problems.statistics import Statistics
from spark_enet.errors import SparkEnetError

LOSSES = ("squaredError", "huber")


def family_of(loss: str, epsilon: float = Huber.epsilon) -> Family:
    """From the params of those names."""
    return {"squaredError": Gaussian(), "huber": Huber(epsilon)}[loss]


def family_params(family: Family) -> dict[str, Any]:
    """The arguments for which `family_of` gives it."""
    if isinstance(family, Huber):
        return {"loss": "huber", "epsilon": family.epsilon}
    if isinstance(family, Gaussian):
        return {"loss": "squaredError", "epsilon": Huber.epsilon}
    raise SparkEnetError(f"A fit under the {family.loss_name} cannot be saved: no param names its family.")


def moments_suffice(objective: Objective) -> bool:
    """Whether the moments of the rows settle the fit, so that one scan gives it exactly."""
    return objective.family.is_quadratic


def problem_of(statistics: Statistics, objective: Objective, full_table: FullTable | None = None) -> Problem[Any]:
    """Where the moments do not suffice, the loss is minimised by proximal Newton, which reads rows."""
    if moments_suffice(objective):
        return least_squares_of(statistics, objective, full_table)
    kind = HuberProblem if isinstance(objective.family, Huber) else SmoothProblem
    return kind(statistics, objective, full_table)
