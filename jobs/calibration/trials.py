"""One repeat of each claim, at default sizes. Objectives and errors are computed here, from their definitions."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from jobs import Array
from jobs.calibration.designs import Rows, design
from jobs.paper.repeats import Cell, Figures, Runner, fit, markdown
from spark_enet import AccuracyWarning, SubsampledElasticNetCV

PENALTY = 0.002  # times the label's standard deviation, with elasticNetParam 0.5


def _sd(table: Rows, values: Array) -> Array:
    return np.sqrt(table.mean((values - table.mean(values)) ** 2))


@cache
def _sds(name: str, rows: int) -> Array:
    table, _ = design(name, rows)
    if not sparse.issparse(table.x):
        return _sd(table, table.x)
    return np.sqrt(np.ravel(table.x.power(2).mean(axis=0)) - np.ravel(table.x.mean(axis=0)) ** 2)


def _params(table: Rows, penalised: bool) -> dict[str, Any]:
    return {"regParam": PENALTY * float(_sd(table, table.y)) * penalised, "elasticNetParam": 0.5}


def _error(table: Rows, model: Any) -> float:
    return float(table.mean((table.y - table.x @ model.coefficients.toArray() - model.intercept) ** 2))


def _objective(name: str, rows: int, model: Any) -> float:
    table, size = design(name, rows)[0], _sds(name, rows) * model.coefficients.toArray()
    penalty = 0.5 * np.abs(size).sum() + 0.25 * (size @ size) / _sd(table, table.y)
    return float(_error(table, model) / 2 + model.getRegParam() * penalty)


@cache
def _optimum(name: str, rows: int, penalised: bool) -> tuple[Array, float]:
    table, _ = design(name, rows)
    model = fit(table.source, method="exact", tol=1e-12, **_params(table, penalised))
    return model.coefficients.toArray(), _objective(name, rows, model)


def honesty(seed: int, name: str, rows: int, penalised: bool, passes: int) -> Figures:
    """Coverage is over the coefficients that are not zero. A fit that read every row claims no error, and has none."""
    table, _ = design(name, rows)
    full, optimum = _optimum(name, rows, penalised)
    model = fit(table.source, seed=seed, refinePasses=passes, **_params(table, penalised))
    beta, summary = model.coefficients.toArray(), model.summary
    covered = np.abs(beta - full) <= 1.96 * np.array(summary.samplingStandardErrors) + 1e-7 * summary.exact * np.abs(
        full
    )
    return {
        "coverage": float(covered[beta != 0].mean()),
        "excess": _objective(name, rows, model) / optimum - 1,
        "estimated excess": summary.relativeExcessLoss,
        "exact": summary.exact,
        "scans": summary.numScans,
        "warned": any("sketch" in text for text in summary.warnings),
        "told too small": any("too small" in text for text in summary.warnings),
    }


@cache
def _tuned_error(name: str, rows: int, **params: Any) -> float:
    table, test = design(name, rows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        return _error(test, SubsampledElasticNetCV(**params).fit(table.source))


def tuned(seed: int, name: str, rows: int) -> Figures:
    """The tuned model's test error over that of exact cross-validation, less one."""
    return {"extra error": _tuned_error(name, rows, seed=seed) / _tuned_error(name, rows, method="exact") - 1}


def closeness_table(
    runner: Runner, title: str, trial: Callable[..., Figures], rows: int, repeats: dict[str, int]
) -> str:
    """For each named table, by default and with refinePasses=0. A trial gives `closeness`."""
    cases = [(name, passes) for name in repeats for passes in (None, 0)]
    outcomes = runner.run(title, [Cell(trial, (name, rows, passes), repeats[name]) for name, passes in cases])
    lines = []
    for (name, passes), found in zip(cases, outcomes, strict=True):
        excesses = found.mean("excess"), found.values("excess").max(), found.mean("estimate")
        figures = [f"{found.mean('passes'):.1f}", *(f"{each:.1e}" for each in excesses), found.text("coverage", ".1f")]
        lines.append([name, "default" if passes is None else passes, len(found.runs), *figures])
    header = [title, "refinePasses", "repeats", "passes", "excess", "worst excess", "its estimate", "coverage, %"]
    return markdown(header, lines)


def closeness(model: Any, full: Any, objective: Callable[[Any], float], counted: Array) -> Figures:
    """Coverage is over the `counted` coefficients."""
    summary = model.summary
    return {
        "excess": objective(model) / objective(full) - 1,
        "estimate": summary.relativeExcessLoss,
        "coverage": 100 * float(covers(model, full)[counted].mean()),
        "passes": summary.numPasses,
    }


def covers(model: Any, full: Any) -> Array:
    """Whether each coefficient's 95% sampling interval holds the full fit's."""
    errors = np.abs(model.coefficients.toArray() - full.coefficients.toArray())
    return errors <= 1.96 * np.array(model.summary.samplingStandardErrors)
