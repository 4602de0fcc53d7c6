"""A fit as JSON, and back. The sketch is no part of it: that holds users' rows, and is saved only on request."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from spark_enet.core.blocks import Array
from spark_enet.core.inference import Errors
from spark_enet.core.objective import Strength
from spark_enet.local_model import LocalModel
from spark_enet.pipeline.result import Facts, Fit, Tuning
from spark_enet.store import document


def to_document(fit: Fit) -> dict[str, Any]:
    errors = fit.errors()
    return {
        "model": fit.model.to_document(),
        "strength": asdict(fit.strength),
        "facts": asdict(fit.facts),
        "errors": {"sampling": _nullable(errors.sampling), "total": _nullable(errors.total)},
        "tuning": None if fit.tuning is None else asdict(fit.tuning),
    }


def _nullable(values: Array | None) -> list[float | None] | None:
    """JSON has no NaN."""
    return None if values is None else [value if np.isfinite(value) else None for value in values.tolist()]


def from_document(saved: Mapping[str, Any], path: str) -> Fit:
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
        strength, facts = document.record(Strength, saved["strength"]), document.record(Facts, saved["facts"])
    return Fit(model, strength, facts, lambda: errors, tuning=tuning)
