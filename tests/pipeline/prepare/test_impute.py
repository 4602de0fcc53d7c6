"""handleInvalid="impute" is the fit of the table as scikit-learn would fill it, and every route fills alike."""

import sqlite3

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyspark.ml.linalg import Vectors
from scipy import sparse
from sklearn.impute import SimpleImputer

from spark_enet import (
    AccuracyWarning,
    ArraySource,
    InputError,
    LinearRegression,
    LocalModel,
    ParquetSource,
    Sketch,
    SubsampledElasticNet,
    SubsampledElasticNetCV,
    SubsampledElasticNetModel,
)
from tests.support import assert_close, beta, estimate, excess, fit, reference, regression, write_parquet

IMPUTE = {"handleInvalid": "impute", "regParam": 0.05, "elasticNetParam": 0.5}


def with_gaps(rows, width=3, seed=0):
    x, y = regression(rows, width, seed)
    x[np.random.default_rng(seed + 1).random(x.shape) < 0.15] = np.nan
    return x, y


@given(st.integers(0, 99), st.booleans(), st.booleans(), st.sampled_from([None, [0, 7, 193]]))
def test_weights_are_repeats_and_the_input_is_untouched(seed, is_sparse, weighted, partitions):
    x, y = with_gaps(200, 4, seed)
    x[20:, 3], x[:7, 0] = 0.0, np.nan
    repeats = np.random.default_rng(seed).integers(0, 4, 200) if weighted else np.ones(200, dtype=int)
    given_x, imputer = sparse.csr_matrix(x) if is_sparse else x.copy(), SimpleImputer()
    model = fit(given_x, y, repeats if weighted else None, source={"partitions": partitions}, **IMPUTE)
    filled = imputer.fit_transform(np.repeat(x, repeats, axis=0))
    assert_close(estimate(model), reference(filled, np.repeat(y, repeats), 0.05, 0.5), 1e-7)
    assert_close(list(model.toLocal().means.values()), imputer.statistics_, 1e-13)
    assert_close(model.toLocal().predict(given_x), imputer.transform(x) @ beta(model) + model.intercept, 1e-12)
    assert model.summary.numFilled == np.isnan(x[repeats > 0]).sum()
    assert np.isnan(given_x.toarray() if is_sparse else given_x).sum() == np.isnan(x).sum()


@pytest.mark.parametrize("params", [{}, {"refinePasses": 2}, {"kind": SubsampledElasticNetCV}])
def test_a_sampled_fit_and_its_sketch(params, tmp_path):
    x, y = with_gaps(50_000)
    model = fit(x, y, pilotSize=2000, sketchSize=2000, **IMPUTE, **params)
    assert not model.summary.exact and excess(SimpleImputer().fit_transform(x), y, model) < 1e-4
    model.summary.sketch.save(tmp_path / "s.npz")
    assert_close(Sketch.load(tmp_path / "s.npz").refit().predict(x), model.toLocal().predict(x), 1e-3)


def test_what_cannot_be_filled():
    x, y = with_gaps(300)
    x[:, 2], y[:10], x[:10, 0] = np.where(np.isnan(x[:, 2]), np.nan, 0.1), np.nan, 1e6
    model = fit(x, y, handleInvalid="impute")
    assert (model.summary.numSkipped, model.summary.skippedBy, beta(model)[2]) == (10, {"y": 10}, 0)
    assert model.toLocal().means["x0"] == pytest.approx(np.nanmean(x[10:, 0])) and "Filled:" in str(model.summary)
    x[50, 1] = np.inf
    with pytest.raises(InputError, match="'x1' holds the value inf"):
        fit(x, y, handleInvalid="impute")
    x[:, 1] = np.nan
    with pytest.raises(InputError, match="no mean to impute in 'x1'"):
        fit(x, y, handleInvalid="impute")
    with pytest.raises(InputError, match=r"holds a null.*'skip'.*'impute'"):
        fit(x, y)


def test_skipping_many_rows_blames_the_columns():
    x, y = regression(1000, 3)
    x[:800, 1], x[795:805, 2] = np.nan, np.inf
    with pytest.warns(AccuracyWarning, match=r"805 rows were skipped, which is 8[01]%.*'x1' \(800\), 'x2' \(10\)"):
        SubsampledElasticNet(handleInvalid="skip").fit(ArraySource(x, y))
    assert fit(x[750:], y[750:], handleInvalid="skip").summary.warnings
    assert not fit(x[790:], y[790:], handleInvalid="skip").summary.warnings


@pytest.mark.parametrize("source", ["files", "through Spark"])
def test_columns_by_every_route(spark, tmp_path, source):
    x, y = with_gaps(400, 2)
    city = np.array(["Oslo", "Rome", None, " "], dtype=object)[np.arange(400) % 4]
    effect = np.array([0, 1, 2, 2])[np.arange(400) % 4]
    table = pa.table({"a": x[:, 0], "city": city, "b": pa.array(x[:, 1], from_pandas=True), "label": y + effect})
    frame = spark.read.parquet(path := write_parquet(tmp_path / "t", table, [100, 300]))
    columns = {"featuresCols": ["a", "city", "b"], "categoricalCols": ["city"], "directRead": False}
    fitted = LinearRegression(**columns, **IMPUTE).fit(ParquetSource(spark, path) if source == "files" else frame)
    a, b = SimpleImputer().fit_transform(x).T
    design = np.column_stack([a, effect == 2, effect == 0, effect == 1, b])
    assert fitted.featureNames == ["a", "city=(missing)", "city=Oslo", "city=Rome", "b"]
    right = np.column_stack([design, np.ones(400)]) @ reference(design, y + effect, 0.05, 0.5)
    assert fitted.summary.filledBy == {"a": np.isnan(x[:, 0]).sum(), "b": np.isnan(x[:, 1]).sum(), "city": 200}
    assert fitted.summary.numScans == 2

    fitted.save(str(tmp_path / "model"))
    model, local = SubsampledElasticNetModel.load(str(tmp_path / "model")), LocalModel.load(tmp_path / "model")
    one_file = spark.read.parquet(write_parquet(tmp_path / "new", table))
    with sqlite3.connect(":memory:") as database:
        table.to_pandas().to_sql("t", database)
        ansi = database.execute(f"SELECT {model.toSQL('ansi')} FROM t").fetchall()
    routes = {
        "transform": model.transform(one_file).select("prediction").collect(),
        "Spark SQL": one_file.selectExpr(model.toSQL()).collect(),
        "ANSI SQL": ansi,
        "pyarrow": local.predict(table),
        "pandas": local.predict(table.to_pandas()),
        "pandas with its own NA": local.predict(table.to_pandas().convert_dtypes()),
        "one row": [local.predict(row) for row in table.to_pylist()],
    }
    for route, found in routes.items():
        np.testing.assert_allclose(np.ravel(found), right, atol=1e-6, err_msg=route)
    assert model.evaluate(frame).rootMeanSquaredError == pytest.approx(np.sqrt(np.mean((y + effect - right) ** 2)))
    renamed = model.setFeaturesCols(["p", "q", "r"]).toLocal()
    assert renamed.predict(pd.DataFrame({"p": x[:, 0], "q": city, "r": x[:, 1]})) == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize("pack", [Vectors.dense, lambda row: Vectors.sparse(3, range(3), row), list])
def test_vectors_and_arrays(spark, pack):
    x, y = with_gaps(60)
    x[5] = np.nan
    rows = [(None if at == 5 else pack(x[at].tolist()), float(y[at])) for at in range(60)]
    model = LinearRegression(**IMPUTE).fit(frame := spark.createDataFrame(rows, ["features", "label"]))
    filled = SimpleImputer().fit_transform(x)
    assert_close(estimate(model), right := reference(filled, y, 0.05, 0.5), 1e-7)
    assert_close(np.ravel(model.transform(frame).select("prediction").collect()), filled @ right[:-1] + right[-1], 1e-7)
    assert model.predict(Vectors.dense(x[5])) == pytest.approx(y.mean())
    with pytest.warns(AccuracyWarning, match="fills no missing value"):
        model.toSpark()
