"""How close a sampled fit of each family is to the exact one. The objective is computed here, from its definition."""

from functools import cache
from typing import Any

import numpy as np
from scipy.special import expit, xlogy

from jobs import Array
from jobs.calibration.trials import closeness_table
from jobs.paper import data
from jobs.paper.repeats import Cell, Figures, Runner, fit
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


def _labels(family: str, eta: Array, rng: np.random.Generator) -> Array:
    mu = np.exp(eta)
    if family == "binomial":
        return (rng.random(len(eta)) < expit(eta)).astype(float)
    if family == "poisson":
        return rng.poisson(mu).astype(float)
    # With the power 1.5, a Tweedie label is the sum of a Poisson number of gamma claims.
    return rng.gamma(2.0, mu / 2) if family == "gamma" else rng.gamma(rng.poisson(2 * np.sqrt(mu)), np.sqrt(mu) / 2)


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
    table = data.Data(x, _labels(family, centre + (signal - signal.mean()) / signal.std(), rng), [])
    return table, fit(table.source, family=family, method="exact", tol=1e-10, **PARAMS)


def sampled(seed: int, name: str, rows: int) -> Figures:
    """Coverage is over the coefficients that are not zero."""
    (table, full), family = _table(name, rows), TABLES[name][0]
    model = fit(table.source, family=family, seed=seed, **PARAMS)
    beta, summary = model.coefficients.toArray(), model.summary
    covered = np.abs(beta - full.coefficients.toArray()) <= 1.96 * np.array(summary.samplingStandardErrors)
    return {
        "excess": objective(family, table, model) / objective(family, table, full) - 1,
        "estimate": summary.relativeExcessLoss,
        "coverage": 100 * float(covered[beta != 0].mean()),
    }


def families(runner: Runner, repeats: int, rows: int) -> str:
    cells = [Cell(sampled, (name, rows), max(repeats // 4, 2)) for name in TABLES]
    return closeness_table("family", list(TABLES), runner.run("families", cells))
