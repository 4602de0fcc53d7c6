"""How close a sampled fit of each family is to the exact one. The objective is computed here, from its definition."""

from functools import cache, partial
from typing import Any

import numpy as np
from scipy.special import xlogy

from jobs import Array
from jobs.calibration.skewed import FAMILIES, design, labels
from jobs.calibration.trials import closeness, closeness_table, covers
from jobs.paper import data
from jobs.paper.repeats import Cell, Figures, Runner, fit, markdown
from spark_enet.datasets import simulate

PARAMS: dict[str, Any] = {"regParam": 0.001, "elasticNetParam": 0.5}
# By name: the family, and the mean of the linear predictor.
TABLES = {
    "binomial": ("binomial", 0.0),
    "binomial, rare class": ("binomial", -5.5),
    "poisson": ("poisson", -2.0),
    "gamma": ("gamma", 0.0),
    "tweedie": ("tweedie", -1.0),
}


def _half_deviance(family: str, y: Array, eta: Array) -> Array:
    mu = np.exp(eta)
    if family == "binomial":
        return np.logaddexp(0, eta) - y * eta
    if family == "poisson":
        return xlogy(y, y / mu) - y + mu
    return y / mu - np.log(y / mu) - 1 if family == "gamma" else 2 * (np.sqrt(y) - np.sqrt(mu)) ** 2 / np.sqrt(mu)


def objective(family: str, table: data.Data, model: Any) -> float:
    beta, mix = model.coefficients.toArray(), PARAMS["elasticNetParam"]
    sizes = table.sds * beta
    penalty = mix * np.abs(sizes).sum() + (1 - mix) * (sizes @ sizes) / 2
    loss = _half_deviance(family, table.y, table.x @ beta + model.intercept).mean()
    return float(loss + PARAMS["regParam"] * penalty)


@cache
def _table(name: str, rows: int) -> tuple[data.Data, Any]:
    """The features of the paper's first case."""
    (family, centre), rng = TABLES[name], np.random.default_rng(0)
    x, signal = simulate(1, rows, rng)
    table = data.Data(x, labels(family, centre + (signal - signal.mean()) / signal.std(), rng), [])
    return table, fit(table.source, family=family, method="exact", tol=1e-10, **PARAMS)


def sampled(seed: int, name: str, rows: int, passes: int | None) -> Figures:
    """Coverage is over the coefficients that are not zero."""
    (table, full), family = _table(name, rows), TABLES[name][0]
    model = fit(table.source, family=family, seed=seed, refinePasses=passes, **PARAMS)
    return closeness(model, full, partial(objective, family, table), model.coefficients.toArray() != 0)


def families(runner: Runner, repeats: int, rows: int) -> str:
    return closeness_table(runner, "family", sampled, rows, dict.fromkeys(TABLES, max(repeats // 4, 2)))


def on_a_skewed_design(seed: int, family: str, rows: int) -> Figures:
    """Each seed has another design. A coefficient counts if it has a sampling error, which a separating one has not."""
    table, figures = design(family, rows, seed), {}
    full = fit(table.source, sketchSize=rows, tol=1e-8, **table.params)
    for name, passes in (("default", None), ("unchecked", 0)):
        model = fit(table.source, seed=seed, refinePasses=passes, **table.params)
        counted = np.array(model.summary.samplingStandardErrors) > 0
        figures[name] = [int(covers(model, full)[counted].sum()), int(counted.sum()), model.summary.numPasses]
    return figures


def skewed(runner: Runner, repeats: int, rows: int) -> str:
    count = max(repeats // 2, 2)
    outcomes = runner.run("skewed", [Cell(on_a_skewed_design, (family, rows // 2), count) for family in FAMILIES])
    lines = []
    for family, found in zip(FAMILIES, outcomes, strict=True):
        means = (found.mean(name) for name in ("default", "unchecked"))
        lines.append([family, *(f"{held / count:.1%} in {passes:.1f} passes" for held, count, passes in means)])
    header = [f"{count} skewed designs of {rows // 2:,} rows", "coverage by default", "with refinePasses=0"]
    return markdown(header, lines)
