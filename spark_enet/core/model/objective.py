"""The user's objective: with weights w of sum W, the mean loss plus the elastic-net penalty,

    sum w_n loss(y_n, x_n'beta + intercept) / W + l1 sum c_j |beta_j| + (l2 / 2) sum c_j^2 beta_j^2

where c_j is the standard deviation of feature j, or 1 without `standardization`. The paper's is its equation (2).
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from spark_enet.core.families.family import Family, Gaussian
from spark_enet.core.model.penalty import Constraints

CONVENTIONS = ("spark", "sklearn", "paper")
MOST_STEPS = 1000  # of a solver that nobody has asked to stop. One that has not converged by then never will.


@dataclass(frozen=True)
class Strength:
    """l1 = reg_param * elastic_net_param and l2 = reg_param * (1 - elastic_net_param), up to the convention."""

    reg_param: float
    elastic_net_param: float


UNPENALISED = Strength(0.0, 0.0)


@dataclass(frozen=True)
class Objective:
    """All that defines the problem and its solution, other than the penalty's strength.

    The fields are the params of the same names, but for four. The `family` gives the loss. `spread` is a
    factor on the penalty's standard deviations c_j. Each of the `one_hot` spans has the features of a column
    that has one for every level.

    With `irls_ridge`, the penalty is multiplied by the rows' mean IRLS weight at the solution, as that of Spark's
    GeneralizedLinearRegression is.
    """

    fit_intercept: bool = True
    standardization: bool = True
    convention: str = "spark"
    smoothing: float = 10.0
    exact_l1: bool = True
    max_iter: int = MOST_STEPS
    tol: float = 1e-6
    family: Family = field(default_factory=Gaussian)
    constraints: Constraints | None = None
    spread: float = 1.0
    one_hot: tuple[range, ...] = ()
    irls_ridge: bool = False

    @property
    def loss(self) -> str:
        """Released programs read this param, and the next, from `Sketch.objective`."""
        return str(self.family.params()["loss"])

    @property
    def epsilon(self) -> float:
        return float(self.family.params()["epsilon"])

    def for_effective_rows(self, rows: float) -> Objective:
        """For a table whose weights are worth W^2 / sum(w^2) even ones.

        Spark's standard deviations divide by W for squared error. Otherwise they have Bessel's correction.
        """
        if self.family.spark_standardizes_label or rows <= 1:
            return replace(self, spread=1.0)
        return replace(self, spread=(1.0 - 1.0 / rows) ** -0.5)

    def for_share(self, share: float) -> Objective:
        """For a part of that table with this share of its weight. That is exact for even weights."""
        if self.spread == 1:
            return self
        return self.for_effective_rows(share / (1.0 - self.spread**-2))
