"""The penalties that tuning tries."""

from collections.abc import Sequence
from dataclasses import dataclass

from spark_enet.core.model.objective import UNPENALISED, Strength
from spark_enet.core.problems.null_model import NullModel

RULES = ("min", "1se")


@dataclass(frozen=True)
class Search:
    """With no `reg_params`, each mix gets a path from the least penalty that zeroes every coefficient, downward.

    If `open_ended`, the path may go on beyond `path_ratio`.
    """

    elastic_net_params: Sequence[float]
    reg_params: Sequence[float] | None = None
    path_length: int = 30
    path_ratio: float = 1e-5
    folds: int = 5
    rule: str = "min"
    open_ended: bool = False

    @property
    def step(self) -> float:
        """From one penalty of a path to the next."""
        return float(self.path_ratio ** (1 / max(self.path_length - 1, 1)))

    def strengths(self, null: NullModel | None, spans: int = 1) -> list[Strength]:
        """An automatic path begins at the `null` model, and falls by the factor `path_ratio` in each span."""
        if self.reg_params is not None:
            return [Strength(reg, mix) for mix in self.elastic_net_params for reg in self.reg_params]
        assert null is not None
        strengths = []
        for mix in self.elastic_net_params:
            top = null.strongest(mix) or 1.0
            strengths += [Strength(top * self.step**point, mix) for point in range(1 + spans * (self.path_length - 1))]
        return strengths

    def first_strengths(self, null: NullModel | None) -> list[Strength]:
        """Those of the first span. An open-ended path is held against the fit with no penalty too."""
        return [*self.strengths(null), UNPENALISED] if self.open_ended else self.strengths(null)
