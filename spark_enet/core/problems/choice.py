"""The one place where the family decides how a table is fitted."""

from typing import Any

from spark_enet.core.families.family import DEFAULT_EPSILON, DEFAULT_POWER, Family, Gaussian
from spark_enet.core.families.generalized import TWEEDIE_POWERS, Binomial, Generalized, Tweedie
from spark_enet.core.families.huber import Huber
from spark_enet.core.model.objective import Objective
from spark_enet.core.problems.generalized.problem import GeneralizedProblem
from spark_enet.core.problems.huber import HuberProblem
from spark_enet.core.problems.least_squares.sketched import least_squares_of
from spark_enet.core.problems.problem import FullTable, Problem
from spark_enet.core.problems.smooth.problem import SmoothProblem
from spark_enet.core.problems.statistics import Statistics
from spark_enet.errors import InputError

LOSSES = ("squaredError", "huber")
FAMILIES = ("gaussian", "binomial", "poisson", "gamma", "tweedie")


def family_of(
    loss: str = "squaredError",
    epsilon: float = DEFAULT_EPSILON,
    family: str = "gaussian",
    variancePower: float = DEFAULT_POWER,
) -> Family:
    """From the params of those names."""
    if family == "gaussian":
        return {"squaredError": Gaussian(), "huber": Huber(epsilon)}[loss]
    if loss != "squaredError":
        raise InputError(f"loss={loss!r} is for family='gaussian', and the family is {family!r}. Keep one of the two.")
    return Binomial() if family == "binomial" else Tweedie({**TWEEDIE_POWERS, "tweedie": variancePower}[family])


def moments_suffice(objective: Objective) -> bool:
    """Whether the moments of the rows settle the fit, so that one scan gives it exactly."""
    return objective.family.is_quadratic


def problem_of(statistics: Statistics, objective: Objective, full_table: FullTable | None = None) -> Problem[Any]:
    """Where the moments do not suffice, the loss is minimised by proximal Newton, which reads rows."""
    if moments_suffice(objective):
        return least_squares_of(statistics, objective, full_table)
    if isinstance(objective.family, Generalized):
        return GeneralizedProblem(statistics, objective, full_table)
    kind = HuberProblem if isinstance(objective.family, Huber) else SmoothProblem
    return kind(statistics, objective, full_table)
