"""A table that grows by a day, and answers for it that owe nothing to stored sums."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from spark_enet import LinearRegression
from tests.support import assert_close, estimate, reference

NUMBERS = {"featuresCols": ["x", "u"]}
WITH_LEVELS = {"featuresCols": ["x", "shop", "u"], "categoricalCols": ["shop"]}
PENALTY = {"regParam": 0.05, "elasticNetParam": 0.5}
FIRST_DAY = np.datetime64("2026-01-01")


def day(number, rows=4000, seed=0):
    """Each day has a shop of its own, and its own mean. Another seed gives other numbers in a file of the same size."""
    rng = np.random.default_rng([number, seed])
    x, u, noise = rng.standard_normal((3, rows))
    shop = np.resize(["a", "b", "a", f"new{number:03d}"], rows)
    dates = np.full(rows, FIRST_DAY + number)
    columns = {"x": x + number, "u": 1e6 + u, "shop": shop, "date": dates, "w": rng.integers(1, 4, rows).astype(float)}
    return pa.table({**columns, "label": 2 * x - u + (shop == "a") + noise + 0.1 * number})


def write(path, table):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path, compression="none", use_dictionary=["shop", "date"])


def write_days(folder, numbers, rows=4000, partitioned=False):
    for number in numbers:
        write(folder / (f"day={number}/part.parquet" if partitioned else f"{number:03d}.parquet"), day(number, rows))
    return str(folder)


def refit(source, store, kind=LinearRegression, **params):
    return kind(**{**NUMBERS, **PENALTY, **params}, statisticsPath=store).fit(source)


def counts(model):
    return model.summary.numFilesRead, model.summary.numFilesReused


def assert_fits(model, tables):
    """Against scikit-learn, on the rows of these Arrow tables."""
    rows = pa.concat_tables(tables).to_pandas()
    x = pd.get_dummies(rows[["x", "shop", "u"]], prefix_sep="=", dtype=float)[model.featureNames].to_numpy()
    weights = rows["w"].to_numpy() if model.getWeightCol() else None
    expected = reference(x, rows["label"].to_numpy(), model.getRegParam(), model.getElasticNetParam(), weights)
    assert model.summary.numInstances == len(rows) and model.summary.exact
    assert_close(estimate(model)[:-1], expected[:-1], 1e-6)
    assert_close(x @ estimate(model)[:-1] + model.intercept, x @ expected[:-1] + expected[-1], 1e-6)


def assert_same(model, plain):
    assert model.featureNames == plain.featureNames and model.summary.numInstances == plain.summary.numInstances
    assert model.summary.numSkipped == plain.summary.numSkipped and model.summary.exact
    assert_close(estimate(model)[:-1], estimate(plain)[:-1], 1e-8)
    assert_close(model.intercept, plain.intercept, 1e-7)


def bytes_in(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
