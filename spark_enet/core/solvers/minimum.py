"""What a fit under one penalty returns, whatever the loss."""

from dataclasses import dataclass

from spark_enet.core.model.parameters import Parameters


@dataclass(frozen=True)
class Minimum:
    """Standardized parameters. The fit under a neighbouring penalty does best to begin at `warm_start`."""

    parameters: Parameters
    steps: int
    converged: bool
    warm_start: Parameters
