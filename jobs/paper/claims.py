"""One repeat of each claim about accuracy. jobs/accuracy.py runs them at full size, and the tests at a smaller one.

The penalty is elasticNetParam 0.5 and regParam 0.002 sd(y), or 0.01 sd(y) on BlogFeedback. Objectives are computed
here from their definition, not by the package.
"""

from functools import cache
from typing import Any

import numpy as np

from jobs import Array
from jobs.paper import data
from jobs.paper.repeats import Figures, fit
from spark_enet import SubsampledElasticNetCV

VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "unchecked": {"refinePasses": 0},  # a sketch that is small on purpose does not give way to the exact fit
    "uniform": {"method": "uniform", "refinePasses": 0},
    "uncorrected": {"correction": False, "refinePasses": 0},
    "refined": {"refinePasses": 5},
    "published": {"published": True},
}


def _penalty(name: str, table: data.Data) -> dict[str, Any]:
    return {"regParam": (0.01 if name == "blog" else 0.002) * table.y.std(), "elasticNetParam": 0.5}


def _objective(table: data.Data, beta: Array, intercept: float, reg_param: float) -> float:
    size = table.sds * beta
    penalty = 0.5 * np.abs(size).sum() + 0.25 * (size @ size) / table.y.std()
    return float(np.mean((table.y - table.x @ beta - intercept) ** 2) / 2 + reg_param * penalty)


@cache
def _optimum(name: str, rows: int, published: bool) -> tuple[Array, float]:
    table = data.named(name, rows)
    model = fit(table.source, published=published, method="exact", tol=1e-10, **_penalty(name, table))
    beta = model.coefficients.toArray()
    return beta, _objective(table, beta, model.intercept, model.getRegParam())


def closeness(seed: int, name: str, rows: int, variant: str, pilot: int | None, sketch: int | None) -> Figures:
    """Against the full fit of the same objective. `excess` is for the default objective, so not for "published"."""
    table = data.named(name, rows)
    full, optimum = _optimum(name, rows, variant == "published")
    model = fit(
        table.source, pilotSize=pilot, sketchSize=sketch, seed=seed, **_penalty(name, table), **VARIANTS[variant]
    )
    beta, summary = model.coefficients.toArray(), model.summary
    covered = np.abs(beta - full) <= 1.96 * np.array(summary.samplingStandardErrors)
    return {
        "MSE": float(np.sum((table.sds * (beta - full)) ** 2)),
        "excess": _objective(table, beta, model.intercept, model.getRegParam()) / optimum - 1,
        "estimated excess": summary.relativeExcessLoss,
        "coverage": float(covered[beta != 0].mean()),
        "scans": summary.numScans,
    }


@cache
def _tuned_error(name: str, rows: int, **params: Any) -> float:
    table = data.named(name, rows, 50_000)
    [(x, y)] = table.tests
    return float(np.mean((SubsampledElasticNetCV(**params).fit(table.source).toLocal().predict(x) - y) ** 2))


def tuning(seed: int, name: str, rows: int) -> Figures:
    """The tuned model's test error over that of exact cross-validation, less one."""
    return {"extra error": _tuned_error(name, rows, seed=seed) / _tuned_error(name, rows, method="exact") - 1}
