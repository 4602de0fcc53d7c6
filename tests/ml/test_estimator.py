"""The estimator and its model, on classic Spark and on Connect."""

import numpy as np
import pytest
from chispa import assert_approx_df_equality
from pyspark.ml.linalg import Vectors
from pyspark.mllib.linalg import Vectors as OldVectors
from scipy import stats

from spark_enet import (
    InputError,
    ParquetSource,
    SubsampledElasticNet,
    SubsampledElasticNetCV,
    SubsampledElasticNetModel,
)
from spark_enet.runtime.handles import classic_context
from spark_enet.runtime.private import plan_nodes
from tests.support import (
    assert_close,
    assert_predicts,
    beta,
    estimate,
    excess,
    fit,
    frame,
    names,
    reference,
    regression,
)

X, Y = regression(12_000)
PARAMS = {"featuresCols": names(X), "regParam": 0.05, "elasticNetParam": 0.5, "pilotSize": 1000, "sketchSize": 2000}


@pytest.fixture
def table(session, tmp_path):
    return frame(session, tmp_path, X, Y)


def test_a_default_fit(table):
    model = SubsampledElasticNet(**PARAMS).fit(table)
    summary = model.summary
    assert excess(X, Y, model) < 2e-4 and model.featureNames == names(X)
    scans = 1 if classic_context(table.sparkSession) else 2  # Connect cannot skip one of two files
    assert (summary.numInstances, summary.numScans, summary.pilotSize, summary.sketchSize) == (
        12_000,
        scans,
        1000,
        2000,
    )
    assert summary.converged and "method='exact'" in summary.notes[0]
    assert summary.rootMeanSquaredError == pytest.approx(np.sqrt(np.mean((model.toLocal().predict(X) - Y) ** 2)))
    assert f"{beta(model)[3]:.6g}" in next(line for line in str(summary).splitlines() if line.startswith("x3"))


def test_the_seed_and_layout_decide_the_model(table):
    first, again, other = (SubsampledElasticNet(seed=seed, **PARAMS).fit(table) for seed in (1, 1, 2))
    assert estimate(first).tolist() == estimate(again).tolist() != estimate(other).tolist()


def test_refinement_and_parquet_source(session, table, tmp_path):
    model = SubsampledElasticNet(refinePasses=6, **PARAMS).fit(ParquetSource(session, tmp_path / "table"))
    assert_close(estimate(model), reference(X, Y, 0.05, 0.5), 1e-6)


def test_tuning(table):
    params = {**PARAMS, "regParam": None, "pathLength": 6}
    model, on_arrays = (
        SubsampledElasticNetCV(**params).fit(table),
        fit(X, Y, kind=SubsampledElasticNetCV, method="exact", **params),
    )
    np.testing.assert_allclose(model.summary.tuning.fold_errors, on_arrays.summary.tuning.fold_errors, rtol=0.01)
    assert model.summary.numScans == (1 if classic_context(table.sparkSession) else 2)


def test_draws_follow_pi_over_unequal_and_empty_partitions(session):
    rows = session.range(0, 40_000, 1, 8).where("id < 10000 OR id BETWEEN 20000 AND 20099 OR id >= 39000")
    table = rows.selectExpr("1 + id DIV 1000 AS x", "1.0 AS label")
    model = SubsampledElasticNet.as_published(featuresCols=["x"], method="leverage", sketchSize=5000).fit(table)
    values, sizes = np.array([*range(1, 11), 21, 40]), np.array([1000] * 10 + [100, 1000])
    drawn = model.summary.sketch.to_pandas()["x"]
    expected = 5000 * sizes * values**2 / (sizes @ values**2)
    assert len(drawn) == 5000 and stats.chisquare([np.sum(drawn == v) for v in values], expected).pvalue > 1e-3


@pytest.mark.parametrize("layout", ["columns", "array", "vector"])
def test_transform_stays_in_the_jvm_and_keeps_null_rows(session, layout):
    model = fit(X[:, :2], Y)
    rows = {
        "columns": ([(1, 2.0), (0, 3.0), (None, 1.0)], "x0 int, x1 double"),
        "array": ([([1.0, 2.0],), ([0.0, 3.0],), (None,)], "features array<float>"),
        "vector": ([(Vectors.dense(1, 2),), (Vectors.sparse(2, {1: 3}),), (None,)], ["features"]),
    }[layout]
    table = session.createDataFrame(*rows)
    predicted = (model if layout == "columns" else model.setFeaturesCols(None)).transform(table)
    values = [(float(np.dot(beta(model), row) + model.intercept),) for row in ([1, 2], [0, 3])]
    expected = session.createDataFrame([*values, (None,)], "prediction double")
    assert_approx_df_equality(predicted.select("prediction"), expected, 1e-12, ignore_nullable=True)
    assert predicted.columns == [*table.columns, "prediction"] and "EvalPython" not in "".join(plan_nodes(predicted))
    if layout != "columns":
        short = [1.0] if layout == "array" else Vectors.dense(1)
        with pytest.raises(Exception, match="row of 1 values, but the model has 2"):
            model.transform(session.createDataFrame([(short,)], rows[1])).collect()


def test_categorical_columns(session, tmp_path):
    level = np.arange(len(Y)) % 3
    cities, y = np.array(["Oslo", "O'Hare $x", "Zürich"])[level], Y + 2.0 * level
    table = frame(session, tmp_path, X, y, city=cities)
    params = {**PARAMS, "featuresCols": ["city", *names(X)], "categoricalCols": ["city"], "method": "exact"}
    model = SubsampledElasticNet(**params).fit(table)
    assert model.featureNames[:4] == ["city=O'Hare $x", "city=Oslo", "city=Zürich", "x0"]
    assert model.summary.numScans == 1
    assert_close(estimate(model), reference(np.column_stack([np.eye(3)[level][:, [1, 0, 2]], X]), y, 0.05, 0.5), 1e-7)
    new = session.createDataFrame(
        [(city, *[0.0] * 7) for city in ("O'Hare $x", "Lima", None)], table.select("city", *names(X), "label").schema
    )
    expected = [model.intercept + beta(model)[0], model.intercept, None]
    assert [row.prediction for row in model.transform(new).collect()] == pytest.approx(expected)
    assert model.evaluate(new.dropna()).meanAbsoluteError == pytest.approx(np.abs(expected[:2]).mean())


def test_save_overwrite_and_load(table, tmp_path):
    path = str(tmp_path / "model")
    first, second = SubsampledElasticNet(**PARAMS).fit(table), fit(X, -Y)
    first.save(path)
    with pytest.raises(InputError, match="already exists"):
        second.save(path)
    loaded = SubsampledElasticNetModel.load(path)
    assert estimate(loaded).tolist() == estimate(first).tolist() and loaded.uid == first.uid
    second.write().overwrite().save(path)
    loaded = SubsampledElasticNetModel.load(path)
    assert_predicts(loaded.transform(table), second, X)
    with pytest.raises(InputError, match="no saved model"):
        SubsampledElasticNetModel.load(path + "2")


def test_works_where_caching_and_configs_raise(connect, tmp_path, monkeypatch):
    table = frame(connect, tmp_path, X, Y)

    def refuse(*arguments, **options):
        raise RuntimeError("not supported on serverless compute")

    for name in ("cache", "persist", "checkpoint", "localCheckpoint"):
        monkeypatch.setattr(type(table), name, refuse)
    for name in ("get", "set", "unset"):
        monkeypatch.setattr(type(connect.conf), name, refuse)
    model = SubsampledElasticNetCV(**{**PARAMS, "regParam": None, "pathLength": 6}).fit(table)
    for _ in range(2):
        model.write().overwrite().save(str(tmp_path / "model"))
    predicted = SubsampledElasticNetModel.load(str(tmp_path / "model")).transform(table)
    assert excess(X, Y, model) < 2e-4
    assert_predicts(predicted, model, X)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"featuresCols": ["hieght"]}, r"no column 'hieght' \(featuresCols\). Did you mean 'height'\?"),
        ({}, "no column 'features'.*set featuresCols"),
        ({"featuresCols": ["height"], "labelCol": "name"}, r"'name' \(labelCol\) has type string"),
        ({"featuresCols": ["name"]}, "categoricalCols"),
        ({"featuresCol": "height"}, "must be a vector or an array"),
        ({"featuresCols": ["height", "label"]}, "both the label and a feature"),
        ({"featuresCols": ["height", "HEIGHT"]}, "appears twice"),
        ({"featuresCols": ["height"], "sketchSize": 10**9}, r"limit is 2,048 MB.*refinePasses"),
        ({"featuresCols": [f"c{j}" for j in range(10_001)]}, r"limit is 10,000.*l-bfgs"),
    ],
)
def test_bad_input_is_refused_before_any_scan(session, params, message):
    table = (
        session.range(9)
        .where("raise_error('scanned') IS NULL")
        .selectExpr("id AS height", "'a' AS name", "id AS label")
    )
    with pytest.raises(InputError, match=message):
        SubsampledElasticNet(**params).fit(table)


def test_a_summary_names_its_own_prediction_column_if_the_model_has_none(table):
    model = SubsampledElasticNet(predictionCol="", **PARAMS).fit(table)
    assert model.transform(table).columns == table.columns
    for summary in (model.summary, model.evaluate(table)):
        assert_close(np.sort(summary.residuals.toPandas()["residuals"]), np.sort(Y - model.toLocal().predict(X)), 1e-12)
        assert summary.predictionCol in summary.predictions.columns


def test_mllib_vectors(spark):
    rows = [
        (OldVectors.dense(x) if i % 2 else OldVectors.sparse(6, range(6), x), y)
        for i, (x, y) in enumerate(zip(X[:50].tolist(), Y[:50].tolist(), strict=True))
    ]
    table = spark.createDataFrame(rows, ["features", "label"])
    model = SubsampledElasticNet(regParam=0.05, elasticNetParam=0.5).fit(table)
    assert_close(estimate(model), reference(X[:50], Y[:50], 0.05, 0.5), 1e-8)
    assert_predicts(model.transform(table), model, X[:50])
