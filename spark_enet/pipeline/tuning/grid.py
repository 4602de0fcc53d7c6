"""The penalties that a fit is asked for. `crossval.CrossValidation` is the grid that chooses among its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from spark_enet.core.data.folds import Folds
from spark_enet.core.data.moments import Moments
from spark_enet.core.model.objective import Strength
from spark_enet.core.problems.estimate import Estimate
from spark_enet.core.problems.problem import Problem
from spark_enet.pipeline.findings import Findings
from spark_enet.pipeline.scanner import Scanner
from spark_enet.results.fit import Tuning


@dataclass(frozen=True)
class Choice:
    """The penalties to fit and, if they were tuned, what was learnt on the way."""

    strengths: Sequence[Strength]
    tuning: Tuning | None = None
    warnings: Sequence[Warning] = ()
    notes: Sequence[str] = ()
    held_out: float | None = None  # the mean squared error
    on_folds: Sequence[tuple[Problem[Any], Estimate]] = ()  # fits to some of the rows, which are to be reported too


class Grid:
    """Penalties that were given, all of which are fitted."""

    def __init__(self, strengths: Sequence[Strength], folds: Folds | None = None) -> None:
        self.given, self.folds = strengths, folds

    def strengths(self, moments: Moments) -> Sequence[Strength]:
        """All that may be fitted. An automatic path depends on the data: the pilot's, and later the table's."""
        return self.given

    def weakest(self, moments: Moments) -> Strength:
        """The one with the least ridge, whose fit is the most sensitive; of those, the least penalty."""
        return min(
            self.strengths(moments), key=lambda each: (each.reg_param * (1 - each.elastic_net_param), each.reg_param)
        )

    def choose(self, scanner: Scanner, findings: Findings) -> Choice:
        return Choice(self.given)
