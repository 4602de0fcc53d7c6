"""The one-import change, against the installed PySpark's own classes."""

import doctest
import re

import numpy as np
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml import regression as sparks
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.linalg import Vectors

from spark_enet import (
    InputError,
    LinearRegression,
    LinearRegressionModel,
    LocalModel,
    SparkEnetError,
    SubsampledElasticNet,
    SubsampledElasticNetCV,
)
from tests.support import assert_close, assert_predicts, beta, estimate, fit, frame, names, regression

X, Y = regression(400, 3)
PENALTY = {"regParam": 0.3, "elasticNetParam": 0.5}


def vectors(session):
    rows = [(Vectors.dense(row), float(label)) for row, label in zip(X, Y, strict=True)]
    return session.createDataFrame(rows, ["features", "label"]).coalesce(2)


def test_sparks_doctest_with_the_two_names_swapped(spark, tmp_path):
    names = {"LinearRegression": LinearRegression, "LinearRegressionModel": LinearRegressionModel}
    scope = {**names, "spark": spark, "temp_path": str(tmp_path)}
    examples = doctest.DocTestParser().get_doctest(sparks.LinearRegression.__doc__, scope, "Spark's", None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)
    assert failed == 0 and tried >= 30


def test_every_param_accessor_and_default_of_sparks(spark):
    theirs = sparks.LinearRegression()
    pairs = [(LinearRegression(), theirs), (LinearRegression().fit(data := vectors(spark)), theirs.fit(data))]
    for mine, peer in pairs:
        assert [name for name in dir(peer) if name[0] != "_" and not hasattr(mine, name)] == []
        defaults = {param.name: value for param, value in peer.extractParamMap().items()}
        assert {name: mine.getOrDefault(name) for name in defaults} == defaults and mine.getMethod() == "auto"
    mine, peer = (model.summary for model in pairs[1])
    assert [name for name in dir(peer) if name[0] != "_" and not hasattr(mine, name)] == []


@pytest.mark.parametrize("kind", [LinearRegression, SubsampledElasticNet, SubsampledElasticNetCV])
def test_sparks_solver_params_are_accepted_and_change_nothing(kind):
    solver = {"solver": "l-bfgs", "aggregationDepth": 4, "maxBlockSizeInMB": 2.0}
    np.testing.assert_array_equal(beta(fit(X, Y, kind=kind, **solver)), beta(fit(X, Y, kind=kind)))
    assert all("no effect" in kind().explainParam(name) for name in solver)


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("params", [{}, PENALTY, {"fitIntercept": False}, {"method": "posp"}])
def test_an_intercept_only_fit(spark, tmp_path, params):
    rows = [(Vectors.dense([]) if i % 2 else Vectors.sparse(0, []), float(y), 1.0 + i % 3) for i, y in enumerate(Y)]
    data = spark.createDataFrame(rows, ["features", "label", "w"])
    model = LinearRegression(weightCol="w", **params).fit(data)
    mean = np.average(Y, weights=1 + np.arange(len(Y)) % 3) * params.get("fitIntercept", True)
    assert model.numFeatures == 0 and model.intercept == pytest.approx(mean, rel=1e-13)
    assert model.transform(data).head().prediction == model.predict(Vectors.dense([])) == model.intercept
    assert model.summary.r2 == pytest.approx(0, abs=1e-12) and "(intercept)" in str(model.summary)
    model.save(str(tmp_path / "model"))
    assert LinearRegressionModel.load(str(tmp_path / "model")).intercept == model.intercept


@pytest.mark.parametrize("intercept", [True, False])
def test_the_objective_history_is_on_sparks_scale(spark, intercept):
    data, params = vectors(spark), {**PENALTY, "fitIntercept": intercept, "solver": "normal", "tol": 1e-12}
    mine, peer = (
        kind(**params).fit(data).summary.objectiveHistory for kind in (LinearRegression, sparks.LinearRegression)
    )
    np.testing.assert_allclose([mine[0], mine[-1]], [peer[0], peer[-1]], rtol=1e-8)


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("loss", ["squaredError", "huber"])
def test_a_model_that_spark_saved_opens_and_can_be_saved_again(spark, tmp_path, loss):
    data = vectors(spark).withColumnRenamed("features", "v")
    estimator = sparks.LinearRegression(featuresCol="v", regParam=0.1, loss=loss, maxIter=7)
    (peer := estimator.fit(data)).save(str(tmp_path / "sparks"))
    LinearRegressionModel.load(str(tmp_path / "sparks")).save(str(tmp_path / "ours"))
    for folder in ("sparks", "ours"):
        model = LinearRegressionModel.load(str(tmp_path / folder))
        np.testing.assert_array_equal(estimate(model), estimate(peer))
        assert (model.uid, model.scale, model.getLoss(), model.getMaxIter()) == (peer.uid, peer.scale, loss, 7)
        assert_predicts(model.transform(data), peer, X)
        assert model.evaluate(data).r2 == pytest.approx(peer.evaluate(data).r2) and not model.hasSummary
        with pytest.raises(SparkEnetError, match="evaluate"):
            _ = model.summary
    estimator.save(str(tmp_path / "estimator"))
    assert LinearRegression.load(str(tmp_path / "estimator")).getRegParam() == 0.1


def test_to_spark_gives_sparks_own_model(session, tmp_path):
    data = vectors(session)
    model = LinearRegression(predictionCol="guess", **PENALTY).fit(data)
    made = model.toSpark()
    assert type(made) is sparks.LinearRegressionModel and made.getRegParam() == 0.3
    np.testing.assert_array_equal(estimate(made), estimate(model))
    assert_predicts(made.transform(data).withColumnRenamed("guess", "prediction"), model, X)
    made.save(str(tmp_path / "made"))
    np.testing.assert_array_equal(estimate(LinearRegressionModel.load(str(tmp_path / "made"))), estimate(model))


def test_pmml_holds_the_coefficients_and_replaces_only_pmml(spark, tmp_path):
    model = LinearRegression(featuresCols=names(X), **PENALTY).fit(table := frame(spark, tmp_path, X, Y))
    for _ in range(2):
        model.write().overwrite().format("pmml").save(str(tmp_path / "pmml"))
    text = (tmp_path / "pmml" / "part-00000").read_text()
    assert_close([float(found) for found in re.findall(r'coefficient="(.+?)"', text)], beta(model), 1e-15)
    for taken in (tmp_path, tmp_path / "table"):
        with pytest.raises(InputError, match="Move it"):
            model.write().overwrite().format("pmml").save(str(taken))
    assert table.count() == len(Y)
    with pytest.raises(InputError, match="already exists"):
        model.write().format("pmml").save(str(tmp_path / "pmml"))


def test_a_saved_pipeline_keeps_the_class_and_serves_without_spark(spark, tmp_path):
    stages = [VectorAssembler(inputCols=names(X), outputCol="features"), LinearRegression(**PENALTY)]
    Pipeline(stages=stages).fit(frame(spark, tmp_path, X, Y)).save(str(tmp_path / "pipeline"))
    model = PipelineModel.load(str(tmp_path / "pipeline")).stages[1]
    assert type(model) is LinearRegressionModel
    assert_close(estimate(model), estimate(sparks.LinearRegression(**PENALTY, tol=1e-12).fit(vectors(spark))), 1e-6)
    model.save(str(tmp_path / "model"))
    assert LocalModel.load(tmp_path / "model").intercept == model.intercept
