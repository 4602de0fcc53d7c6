"""Seeded mixtures of all that a family's fit can be asked for, by every reader, against glum."""

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from spark_enet import ParquetSource, SubsampledElasticNet, SubsampledElasticNetCV
from tests.families import by_glum, glm_table
from tests.support import estimate, write_parquet

PENALTY, MIX = 0.003, 0.5


def either(rng, *choices):
    return choices[rng.integers(len(choices))]


def mixture(rng):
    """A table, the params to fit it by, and the same as glum takes it: features, labels, weights and offsets."""
    family = either(rng, "binomial", "poisson", "gamma", "tweedie")
    x, y, w, offset = glm_table(family, either(rng, 800, 30_000, 70_000), 3, int(rng.integers(1000)))
    table = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "c": x[:, 2], "label": y, "w": w, "offset": offset})
    table["exposure"] = np.exp(offset)
    columns = either(rng, {}, {"weightCol": "w"}) | either(
        rng, {}, {"offsetCol": "offset"}, {"exposureCol": "exposure"}
    )
    params = {"family": family, "featuresCols": ["a", "b", "c"], "method": either(rng, "auto", "auto", "exact")}
    w = w if "weightCol" in columns else np.ones(len(y))
    offset = offset if {"offsetCol", "exposureCol"} & set(columns) else np.zeros(len(y))
    if levels := either(rng, 0, 3, 30):
        codes = rng.integers(levels, size=len(y))
        table["level"] = [f"level {code:02d}" for code in codes]
        params |= {"featuresCols": ["a", "b", "c", "level"], "categoricalCols": ["level"]}
        x = np.column_stack([x, np.eye(levels)[codes]])
    kept = np.full(len(y), True)
    params["handleInvalid"] = either(rng, "error", "skip", "impute")
    if params["handleInvalid"] != "error":
        is_missing = rng.random(len(y)) < 0.05
        table["b"] = table["b"].mask(is_missing)
        x[is_missing, 1] = np.average(x[~is_missing, 1], weights=w[~is_missing])
        kept = ~is_missing if params["handleInvalid"] == "skip" else kept
    return table, params | columns, (x[kept], y[kept], w[kept], offset[kept])


@pytest.mark.sweep(quick=3)
@pytest.mark.parametrize("seed", range(30))
def test_every_mixture_gives_glums_fit(spark, tmp_path, seed):
    rng = np.random.default_rng(seed)
    table, params, (x, y, w, offset) = mixture(rng)
    path = write_parquet(tmp_path, table, [len(part) for part in np.array_split(table["label"].to_numpy(), 3)])
    frame = spark.read.parquet(path)
    source = either(rng, frame, frame.where(F.sin("a") <= 1), ParquetSource(spark, path))
    kind = either(rng, SubsampledElasticNet, SubsampledElasticNetCV)
    model = kind(**params, regParam=PENALTY, elasticNetParam=MIX, standardization=False).fit(source)

    optimum = by_glum(params["family"], x, y, w, offset, PENALTY, MIX)
    moves = np.column_stack([x, np.ones(len(y))]) @ (estimate(model) - optimum)
    assert np.sqrt(moves @ moves) < 0.2  # a tenth of a standard error, where a row's information is about 1/4 or more
    assert model.summary.numInstances == len(y)
    assert params["method"] == "exact" or model.summary.numPasses < 5
