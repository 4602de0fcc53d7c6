"""What a fit returns, and its saved form. The sketch is no part of that: it holds users' rows."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.model.objective import Strength
from spark_enet.core.problems.estimate import Errors
from spark_enet.results import document
from spark_enet.results.local_model import LocalModel
from spark_enet.results.sketch import Sketch


@dataclass(frozen=True)
class Tuning:
    """Cross-validation's curve: an entry, and a row of `coefficients`, for each penalty tried.

    Under the Huber loss, the errors are that loss.

    Of a very wide model, the rows hold only the `features` at these positions, whose effects are the largest.
    """

    reg_params: list[float]
    elastic_net_params: list[float]
    mean_squared_errors: list[float]
    standard_errors: list[float]
    fold_errors: list[list[float]]
    coefficients: list[list[float]]
    rule: str
    chosen: int
    features: list[int] | None = None


@dataclass(frozen=True)
class Quality:
    """How well a model predicts. `r2` is None for a constant label."""

    rmse: float
    r2: float | None
    estimated: bool  # from a sample, in part

    @classmethod
    def of(cls, mean_square: float, label_square: float, *, estimated: bool) -> "Quality":
        """The label's mean square is about its mean or, as in Spark for a model with no intercept, about zero."""
        mean_square = max(float(mean_square), 0.0)
        return cls(mean_square**0.5, 1.0 - mean_square / float(label_square) if label_square else None, estimated)

    def __str__(self) -> str:
        r2 = "undefined" if self.r2 is None else f"{self.r2:.4f}"
        return f"RMSE {self.rmse:.6g}, r2 {r2}" + " (estimated)" * self.estimated


@dataclass(frozen=True)
class Diagnostics:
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
    label_mean: float | None  # format 1 has neither
    label_sd: float | None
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
    passes: float
    driver_bytes: int
    seconds: dict[str, float]
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    reader: str | None = None  # format 1 has none
    reader_reason: str | None = None
    table_version: int | None = None
    files_read: int | None = None
    files_reused: int = 0
    skipped_by: dict[str, int] = field(default_factory=dict)
    filled: dict[str, int] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)  # the command line fills in these two
    bad_values: dict[str, int] = field(default_factory=dict)
    quality: Quality | None = None
    held_out: Quality | None = None


@dataclass(frozen=True)
class Fit:
    """`errors` is a function because standard errors cost O(C p^2), which not every user wants to wait for."""

    model: LocalModel
    strength: Strength
    diagnostics: Diagnostics
    errors: Callable[[], Errors]
    warnings: tuple[Warning, ...] = ()
    sketch: Sketch | None = None
    tuning: Tuning | None = None
    scale: float = 1.0


def to_document(fit: Fit) -> dict[str, Any]:
    """As JSON holds it; docs/format.md has the fields."""
    errors = fit.errors()
    return {
        "model": fit.model.to_document(),
        "strength": asdict(fit.strength),
        "scale": fit.scale,
        "facts": asdict(fit.diagnostics),
        "errors": {"sampling": _nullable(errors.sampling), "total": _nullable(errors.total)},
        "tuning": None if fit.tuning is None else asdict(fit.tuning),
    }


def _nullable(values: Array | None) -> list[float | None] | None:
    """JSON has no NaN."""
    return None if values is None else [value if np.isfinite(value) else None for value in values.tolist()]


def from_document(saved: Mapping[str, Any], path: str) -> Fit:
    """A damaged document raises an InputError that names the `path`."""
    model = LocalModel.from_document(saved, path)

    def vector(values: Any) -> Array:
        if len(document.typed(values, list[float | None], "errors")) != model.features.width + 1:
            raise ValueError("the standard errors do not match the features")
        return np.array(values, dtype=float)

    with document.reading(path):
        total = saved["errors"]["total"]
        errors = Errors(vector(saved["errors"]["sampling"]), None if total is None else vector(total))
        tuning = None if saved["tuning"] is None else document.record(Tuning, saved["tuning"])
        if tuning is not None and not 0 <= tuning.chosen < len(tuning.reg_params):
            raise ValueError("the chosen penalty is not on the curve")
        facts, strength = saved["facts"], document.record(Strength, saved["strength"])
        scores = {key: facts[key] and document.record(Quality, facts[key]) for key in ("quality", "held_out")}
        diagnostics = document.record(Diagnostics, facts, **scores)
        if len(diagnostics.feature_sds) not in (0, model.features.width):
            raise ValueError("the standard deviations do not match the features")
        scale = document.typed(saved["scale"], float, "scale")
    return Fit(model, strength, diagnostics, lambda: errors, tuning=tuning, scale=scale)
