"""The tables. Each is drawn once, with a test set from the same law; the seed of a repeat changes only the fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
import pandas as pd
from scipy import sparse

from jobs import Array, Matrix
from spark_enet import ArraySource
from spark_enet.datasets import FLIGHT_LABEL, flights_file

PARTITIONS = 8
Rng = np.random.Generator


@dataclass(frozen=True)
class Rows:
    x: Matrix
    y: Array
    w: Array | None = None

    def take(self, rows: Array) -> "Rows":
        return Rows(self.x[rows], self.y[rows], None if self.w is None else self.w[rows])

    @cached_property
    def source(self) -> ArraySource:
        sizes = np.diff(np.linspace(0, len(self.y), PARTITIONS + 1).astype(int))
        return ArraySource(self.x, self.y, self.w, partitions=sizes.tolist())

    def mean(self, values: Array) -> Array:
        return np.average(values, axis=0, weights=self.w)


def _one_hot(codes: Array, drop: int | None = None) -> Matrix:
    matrix = sparse.csr_matrix((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))
    return matrix if drop is None else matrix[:, np.arange(matrix.shape[1]) != drop]


def _linear(x: Matrix, rng: Rng) -> Rows:
    return Rows(x, x @ rng.standard_normal(x.shape[1]) + rng.standard_normal(x.shape[0]))


def levels(rng: Rng, rows: int, *, law: str, count: int, base: float | None) -> Rows:
    """Five numbers and one category. `base` is the share of the rows in a level that gets no column."""
    sizes = 1.0 / np.arange(1, count + 1) ** 1.3 if law == "zipf" else rng.lognormal(0, 1.5, count)
    sizes /= sizes.sum()
    if base is not None:
        sizes = np.append(base, sizes[1:] * (1 - base) / sizes[1:].sum())
    dummies = _one_hot(rng.choice(count, rows, p=sizes), None if base is None else 0)
    return _linear(sparse.hstack([rng.standard_normal((rows, 5)), dummies], format="csr"), rng)


def singletons(rng: Rng, rows: int) -> Rows:
    """Five numbers, and twenty columns that each hold a single 1."""
    ones = np.zeros((rows, 20))
    ones[2 * rng.choice(rows // 2, 20, replace=False), range(20)] = 1  # even rows are for training
    return _linear(np.column_stack([rng.standard_normal((rows, 5)), ones]), rng)


def polynomial(rng: Rng, rows: int, *, degree: int) -> Rows:
    """Raw powers of the year, and a label of that degree."""
    year = rng.integers(1990, 2025, rows).astype(float)
    label = np.polynomial.legendre.legval((year - 2007) / 17, np.full(degree + 1, 4.0))
    return Rows(year[:, None] ** np.arange(1, degree + 1), label + 0.3 * rng.standard_normal(rows))


def twins(rng: Rng, rows: int) -> Rows:
    x = rng.standard_normal((rows, 10))
    x[:, 1] = x[:, 0] + 1e-4 * x[:, 1]
    return _linear(x, rng)


def exposure(rng: Rng, rows: int) -> Rows:
    """The label is a rate, and the weight the time over which it was seen."""
    x, w = rng.standard_normal((rows, 20)), rng.lognormal(0, 2, rows)
    return Rows(x, x @ rng.standard_normal(20) + rng.standard_normal(rows) / np.sqrt(w), w)


def mostly_zero(rng: Rng, rows: int) -> Rows:
    """Claims: about 3% of the rows have one, of a lognormal size."""
    x = np.column_stack([rng.standard_normal((rows, 10)), rng.random((rows, 10)) < np.geomspace(0.003, 0.3, 10)])
    claimed = rng.random(rows) < 0.02 * np.exp(0.4 * x[:, [0, 1, 2, 12, 18]].sum(axis=1))
    return Rows(x, claimed * rng.lognormal(7, 1.5, rows))


def in_order(rng: Rng, rows: int) -> Rows:
    """Sorted by the label, with a column that is filled only in the last fiftieth."""
    x = rng.standard_normal((rows, 20))
    y = _linear(x, rng).y
    x[y < np.quantile(y, 0.98), 19] = 0
    return Rows(x, y).take(np.argsort(y))


def flights(rng: Rng, rows: int, *, planes: int) -> Rows:
    """Hadley Wickham's nycflights13, with the most frequent level of each category left out.

    The busiest `planes` tail numbers get a column each; the rest share the level that is left out.
    """
    numbers, categories = ["dep_delay", "distance"], ["dest", "carrier", "hour", "month", "tailnum"]
    table = pd.read_csv(flights_file(), usecols=[*numbers, *categories, FLIGHT_LABEL]).dropna()[:rows]
    table["tailnum"] = table["tailnum"].where(table["tailnum"].isin(table["tailnum"].value_counts().index[:planes]), "")
    codes = [pd.factorize(table[name], sort=True)[0] for name in categories]
    dummies = [_one_hot(each, int(np.bincount(each).argmax())) for each in codes]
    return Rows(sparse.hstack([table[numbers].to_numpy(float), *dummies], format="csr"), table[FLIGHT_LABEL].to_numpy())


DESIGNS: dict[str, Callable[[Rng, int], Rows]] = {
    "zipf": partial(levels, law="zipf", count=300, base=None),
    "zipf, base dropped": partial(levels, law="zipf", count=300, base=0.28),
    "lognormal": partial(levels, law="lognormal", count=300, base=None),
    "lognormal, rare base dropped": partial(levels, law="lognormal", count=500, base=0.0003),
    "singletons": singletons,
    "quadratic": partial(polynomial, degree=2),
    "cubic": partial(polynomial, degree=3),
    "quartic": partial(polynomial, degree=4),
    "twins": twins,
    "exposure": exposure,
    "mostly zero": mostly_zero,
    "sorted": in_order,
    "flights": partial(flights, planes=0),
    "flights, 200 planes": partial(flights, planes=200),
}


@lru_cache(maxsize=2)
def design(name: str, rows: int) -> tuple[Rows, Rows]:
    """`rows` to train on, and every other row to test on. The flights have 163,673 of each at most."""
    table = DESIGNS[name](np.random.default_rng(0), 2 * rows)
    return table.take(np.arange(0, len(table.y), 2)), table.take(np.arange(1, len(table.y), 2))
