"""Random tables that are hard for a family's fit: skewed amounts, rare levels, near separation, extreme weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from jobs import Array
from spark_enet import ArraySource

FAMILIES = ("gaussian", "binomial", "poisson", "gamma", "tweedie", "huber")
PARTITIONS = 16


@dataclass(frozen=True)
class Design:
    """A table, and the `family` that its labels were drawn from, which may also be the Huber loss."""

    family: str
    x: Array
    y: Array
    weights: Array
    offsets: Array

    @property
    def source(self) -> ArraySource:
        weights = None if (self.weights == 1).all() else self.weights
        offsets = self.offsets if self.offsets.any() else None
        return ArraySource(self.x, self.y, weights, offsets=offsets, partitions=PARTITIONS)

    @property
    def params(self) -> dict[str, Any]:
        return {"loss": "huber"} if self.family == "huber" else {"family": self.family}


def labels(family: str, eta: Array, rng: np.random.Generator) -> Array:
    """With the power 1.5, a Tweedie label is the sum of a Poisson number of gamma claims."""
    if family == "binomial":
        return (rng.random(len(eta)) < expit(eta)).astype(float)
    if family in ("gaussian", "huber"):
        return eta + rng.standard_t(2.5, len(eta))
    mu = np.exp(eta)
    if family == "poisson":
        return rng.poisson(mu).astype(float)
    if family == "gamma":
        return rng.gamma(2.0, mu / 2)
    return rng.gamma(rng.poisson(2 * np.sqrt(mu)), np.sqrt(mu) / 2)


def _feature(rows: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """A column, and its part in the linear predictor. An amount acts by its logarithm, which the model cannot."""
    kind, sign = rng.choice(["normal", "amount", "mostly zero", "rare level", "stray value"]), rng.choice([-1, 1])
    normal = rng.standard_normal(rows)
    if kind == "normal":
        return normal * 10 ** rng.uniform(-2, 3) + rng.choice([0, 2000]), sign * rng.choice([0, 0.3, 1]) * normal
    if kind == "rare level":
        level = rng.random(rows) < max(10 ** rng.uniform(-4, -1.5), 4 / rows)
        return level.astype(float), sign * rng.uniform(1, 6) * level
    if kind == "stray value":  # such as a code for "unknown"
        column = normal.copy()
        column[rng.integers(rows, size=2)] = 10 ** rng.uniform(2, 7)
        return column, sign * 0.5 * normal
    amount = np.exp(rng.uniform(1, 3) * normal)
    if kind == "mostly zero":
        amount *= rng.random(rows) < rng.choice([0.02, 0.1, 0.3])
    return amount * 10 ** rng.uniform(-1, 4), sign * rng.uniform(0.2, 1.5) * np.log1p(amount)


def design(family: str, rows: int, seed: int) -> Design:
    rng = np.random.default_rng([seed, rows])
    columns, effects = zip(*(_feature(rows, rng) for _ in range(rng.integers(1, 8))), strict=True)
    x, eta = np.column_stack(columns), np.sum(effects, axis=0) + rng.uniform(-4, 2)
    if family == "binomial" and rng.random() < 0.3:  # the classes are nearly separated
        eta = (eta - np.quantile(eta, rng.uniform(0.3, 0.95))) * rng.uniform(5, 40)
    weights = np.exp(rng.choice([0, 0, 1, 3]) * rng.standard_normal(rows))
    offsets = rng.choice([0, 0, 1, 3]) * (rng.standard_normal(rows) + rng.choice([-4, 0, 4]))
    eta += offsets - offsets.mean()
    y = labels(family, eta if family == "binomial" else np.clip(eta, -15, 15), rng)
    sorted_by = (np.arange(rows), np.arange(rows), y, x[:, 0])[rng.integers(4)]
    order = np.argsort(sorted_by, kind="stable")
    return Design(family, x[order], y[order], weights[order], offsets[order])
