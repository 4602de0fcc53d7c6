"""What a fit returns, and its saved form. The sketch is no part of that: it holds users' rows."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.model.objective import Strength
from spark_enet.core.problems.estimate import Errors
from spark_enet.results import document
from spark_enet.results.diagnostics import Diagnostics
from spark_enet.results.local_model import LocalModel
from spark_enet.results.sketch import Sketch


@dataclass(frozen=True)
class Tuning:
    """Cross-validation's curve: an entry, and a row of `coefficients`, for each penalty tried.

    The errors are the held-out `losses` of the fit's family, whatever their released name says.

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

    @property
    def losses(self) -> list[float]:
        return self.mean_squared_errors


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
    total = None if errors.total is None else document.nullable(errors.total)
    return {
        "model": fit.model.to_document(),
        "strength": asdict(fit.strength),
        "scale": fit.scale,
        "facts": fit.diagnostics.to_document(),
        "errors": {"sampling": document.nullable(errors.sampling), "total": total},
        "tuning": None if fit.tuning is None else asdict(fit.tuning),
    }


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
        strength = document.record(Strength, saved["strength"])
        diagnostics = Diagnostics.from_document(saved["facts"])
        if len(diagnostics.table.feature_sds) not in (0, model.features.width):
            raise ValueError("the standard deviations do not match the features")
        scale = document.typed(saved["scale"], float, "scale")
    return Fit(model, strength, diagnostics, lambda: errors, tuning=tuning, scale=scale)
