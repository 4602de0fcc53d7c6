"""How close the default Huber fit is to the exact one. The objective is computed here, from its definition."""

from functools import cache
from typing import Any

import numpy as np

from jobs import Array
from jobs.calibration.trials import closeness, closeness_table
from jobs.paper import data
from jobs.paper.repeats import Figures, Runner, fit
from spark_enet.datasets import simulate

PARAMS: dict[str, Any] = {"loss": "huber", "regParam": 0.01}
TABLES = ("heavy tails", "gross outliers", "blog")


def objective(x: Array, y: Array, model: Any, sd: Array) -> float:
    """Spark's, for a model of either library."""
    beta, epsilon = model.coefficients.toArray(), model.getEpsilon()
    u = np.abs(y - x @ beta - model.intercept) / model.scale
    loss = model.scale * (1 + np.where(u <= epsilon, u**2, 2 * epsilon * u - epsilon**2)) / 2
    return float(loss.mean() + model.getRegParam() * np.sum((sd * beta) ** 2) / 2)


@cache
def _table(name: str, rows: int) -> tuple[data.Data, Array, Any]:
    rng = np.random.default_rng(0)
    x, y = simulate(1, rows, rng)
    noise = (
        3 * rng.standard_t(2, rows) if name == "heavy tails" else (rng.random(rows) < 0.05) * rng.normal(150, 60, rows)
    )
    table = data.blog_feedback() if name == "blog" else data.Data(x, y + noise, [])
    return table, table.x.std(axis=0, ddof=1), fit(table.source, method="exact", tol=1e-9, **PARAMS)


def robust(seed: int, name: str, rows: int, passes: int | None) -> Figures:
    table, sd, full = _table(name, rows)
    model = fit(table.source, seed=seed, refinePasses=passes, **PARAMS)
    return closeness(model, full, lambda each: objective(table.x, table.y, each, sd), sd > 0)


def huber(runner: Runner, repeats: int, rows: int) -> str:
    names = TABLES[: 2 + (data.data_file("BlogFeedback.zip") is not None)]
    counts = {name: max(repeats // (20 if name == "blog" else 4), 2) for name in names}
    return closeness_table(runner, "Huber loss", robust, rows, counts)
