"""What a fit returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from spark_enet.core.inference import Errors
from spark_enet.core.objective import Strength
from spark_enet.local_model import LocalModel
from spark_enet.sketch import Sketch


@dataclass(frozen=True)
class Tuning:
    """Cross-validation's curve: an entry, and a row of `coefficients`, for each penalty tried."""

    reg_params: list[float]
    elastic_net_params: list[float]
    mean_squared_errors: list[float]
    standard_errors: list[float]
    fold_errors: list[list[float]]
    coefficients: list[list[float]]
    rule: str
    chosen: int


@dataclass(frozen=True)
class Facts:
    """The plain figures of a fit, as they are saved. Objectives are in the units of the fit's convention."""

    method: str
    exact: bool
    corrected: bool
    rows: int
    skipped_rows: int
    weight_sum: float
    degrees_of_freedom: int
    pilot_size: int
    sketch_size: int
    candidates: int
    normalizer: float | None
    probability_percentiles: list[float]  # of N pi_n over the drawn rows
    feature_sds: list[float]
    pilot_steps: int
    newton_steps: int
    converged: bool
    objective: float
    excess_loss: float
    relative_excess_loss: float
    duality_gap: float | None
    gradient_norm: float | None
    objective_history: list[float]
    refine_passes: int
    scans: int
    driver_bytes: int
    seconds: dict[str, float]
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Fit:
    """`errors` is a function because standard errors cost O(C p^2), which not every user wants to wait for."""

    model: LocalModel
    strength: Strength
    facts: Facts
    errors: Callable[[], Errors]
    warnings: tuple[Warning, ...] = ()
    sketch: Sketch | None = None
    tuning: Tuning | None = None
