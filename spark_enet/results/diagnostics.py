"""The plain figures of a fit: a record for each stage. They are saved side by side, so no two share a field's name."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from spark_enet.results import document


@dataclass(frozen=True)
class Quality:
    """How well a model predicts. `r2` is None for a constant label. Only a GLM family has a mean `deviance`."""

    rmse: float
    r2: float | None
    estimated: bool  # from a sample, in part
    deviance: float | None = None

    @classmethod
    def of(
        cls, mean_square: float, label_square: float, *, estimated: bool, deviance: float | None = None
    ) -> "Quality":
        """The label's mean square is about its mean or, as in Spark for a model with no intercept, about zero."""
        mean_square = max(float(mean_square), 0.0)
        r2 = 1.0 - mean_square / float(label_square) if label_square else None
        return cls(mean_square**0.5, r2, estimated, None if deviance is None else float(deviance))

    def __str__(self) -> str:
        r2 = "undefined" if self.r2 is None else f"{self.r2:.4f}"
        deviance = "" if self.deviance is None else f"mean deviance {self.deviance:.6g}, "
        return f"{deviance}RMSE {self.rmse:.6g}, r2 {r2}" + " (estimated)" * self.estimated


@dataclass(frozen=True, kw_only=True)
class ReadingRecord:
    """How the table was read, and what that cost. `seconds` are by stage."""

    reader: str | None  # format 1 has none
    reader_reason: str | None = None
    table_version: int | None = None
    files_read: int | None = None
    files_reused: int = 0
    scans: int
    passes: float
    driver_bytes: int = 0
    seconds: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class TableRecord:
    """What the rows held. The counts in a dict are by column."""

    rows: int
    weight_sum: float
    skipped_rows: int = 0
    skipped_by: dict[str, int] = field(default_factory=dict)
    filled: dict[str, int] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)  # the command line fills in these two
    bad_values: dict[str, int] = field(default_factory=dict)
    feature_sds: list[float] = field(default_factory=list)  # Spark's solver gives none of these three,
    label_mean: float | None = None  # and format 1 has neither of these two
    label_sd: float | None = None


@dataclass(frozen=True, kw_only=True)
class SamplingRecord:
    """The pilot and the sketch. The defaults are those of a fit that drew neither."""

    method: str
    exact: bool = True
    corrected: bool = False
    pilot_size: int = 0
    pilot_steps: int = 0
    sketch_size: int = 0
    candidates: int = 0
    normalizer: float | None = None
    probability_percentiles: list[float] = field(default_factory=list)  # of N pi_n over the drawn rows


@dataclass(frozen=True, kw_only=True)
class SolverRecord:
    """The final fit, and how close it is to the table's optimum. Objectives are in the units of its convention."""

    newton_steps: int
    converged: bool
    degrees_of_freedom: int
    objective: float
    objective_history: list[float]
    excess_loss: float = 0.0
    relative_excess_loss: float = 0.0
    duality_gap: float | None = None
    gradient_norm: float | None = None
    refine_passes: int = 0


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """`quality` is on the training rows, and `held_out` by cross-validation."""

    reading: ReadingRecord
    table: TableRecord
    sampling: SamplingRecord
    solver: SolverRecord
    quality: Quality | None
    held_out: Quality | None = None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def to_document(self) -> dict[str, Any]:
        saved = asdict(self)
        for stage in ("reading", "table", "sampling", "solver"):
            saved |= saved.pop(stage)
        return saved

    @classmethod
    def from_document(cls, saved: Mapping[str, Any]) -> "Diagnostics":
        return document.record(
            cls,
            saved,
            reading=document.record(ReadingRecord, saved),
            table=document.record(TableRecord, saved),
            sampling=document.record(SamplingRecord, saved),
            solver=document.record(SolverRecord, saved),
            quality=saved["quality"] and document.record(Quality, saved["quality"]),
            held_out=saved["held_out"] and document.record(Quality, saved["held_out"]),
        )
