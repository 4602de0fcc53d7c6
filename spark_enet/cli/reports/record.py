"""The machine-readable record of a run."""

from __future__ import annotations

import platform
import time
from dataclasses import asdict, dataclass, field
from datetime import datetime, timezone
from importlib import import_module
from typing import TYPE_CHECKING, Any

from spark_enet.errors import redacted
from spark_enet.results.document import nullable, number_to

if TYPE_CHECKING:  # a run that is refused has none of them
    from spark_enet import SubsampledElasticNetModel
    from spark_enet.ml.estimator import BaseEstimator
    from spark_enet.results.diagnostics import Quality

RECORD_BEGINS = '{"status"'
_LIBRARIES = ("spark_enet", "pyspark", "numpy", "scipy", "pyarrow")
_FIGURES = (
    "method", "exact", "corrected", "pilotSize", "sketchSize", "normalizer", "totalIterations", "converged",
    "objective", "excessLoss", "relativeExcessLoss", "dualityGap", "gradientNorm", "refinePasses", "numScans",
    "numPasses", "driverBytes", "reader", "readerReason", "numFilesRead", "numFilesReused",
)  # fmt: skip


@dataclass
class Run:
    """One that failed on its flags may lack any of these."""

    input: str | None
    output: str | None
    estimator: BaseEstimator | None = None
    where: str | None = None
    spark_version: str | None = None
    table_version: int | None = None
    model: SubsampledElasticNetModel | None = None
    started: float = field(default_factory=time.time)

    def record(self, error: str | None = None) -> dict[str, Any]:
        versions = {name: import_module(name).__version__ for name in _LIBRARIES}
        given = self.estimator.extractParamMap() if self.estimator else {}
        params = {param.name: value for param, value in given.items()}
        record: dict[str, Any] = {
            "status": "succeeded" if error is None else "failed",
            "error": error,
            "started": datetime.fromtimestamp(self.started, timezone.utc).isoformat(timespec="seconds"),
            "input": self.input,
            "tableVersion": self.table_version,
            "where": self.where,
            "output": self.output,
            "params": dict(sorted(params.items())),
            "seed": params.get("seed"),
            "versions": {**versions, "spark": self.spark_version, "python": platform.python_version()},
            "timings": {"total": time.time() - self.started},
        }
        if self.model is not None:
            summary = self.model.summary
            record["params"] |= {name: self.model.getOrDefault(name) for name in ("regParam", "elasticNetParam")}
            record["timings"] |= summary.stageSeconds
            record |= {"rows": summary.numInstances, "skippedRows": summary.numSkipped}
            record |= {"skippedBy": summary.skippedBy, "filled": summary.filledBy}
            record |= {"badValues": summary.badValuesBy, "leftOut": summary.leftOutColumns}
            record |= {"metrics": metrics(summary.quality), "heldOutMetrics": metrics(summary.heldOutQuality)}
            record |= {"summary": {name: getattr(summary, name) for name in _FIGURES}}
            record |= {"warnings": summary.warnings, "notes": summary.notes}
        return _shown(record)


def _shown(value: Any) -> Any:
    """Without credentials, in any of its texts."""
    if isinstance(value, dict):
        return {key: _shown(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_shown(each) for each in value]
    return redacted(value) if isinstance(value, str) else value


def metrics(quality: Quality | None) -> dict[str, Any] | None:
    """Only a family that has a deviance gets that key."""
    if quality is None:
        return None
    return {name: value for name, value in asdict(quality).items() if name != "deviance" or value is not None}


def estimates(model: SubsampledElasticNetModel) -> dict[str, Any]:
    names = model.featureNames
    return {
        "intercept": number_to(model.intercept),
        "scale": model.scale,
        "coefficients": dict(zip(names, model.coefficients.toArray().tolist(), strict=True)),
        "samplingStandardErrors": dict(zip(names, nullable(model.summary.samplingStandardErrors), strict=True)),
    }
