"""Among the rest of pyspark.ml."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.evaluation import RegressionEvaluator
from pyspark.ml.feature import OneHotEncoder, RFormula, StringIndexer, VectorAssembler
from pyspark.ml.regression import LinearRegression
from pyspark.ml.tuning import CrossValidator, CrossValidatorModel, ParamGridBuilder, TrainValidationSplit

import spark_enet
from spark_enet import SubsampledElasticNet
from spark_enet.pipeline.scanner import Scanner
from tests.mlflow_runs import DOCUMENTED_LINES, logged_model
from tests.support import assert_close, assert_predicts, estimate, frame, names, regression

X, Y = regression(3000, 3)
LEVEL = np.array([0, 0, 0, 1, 1, 2] * 500)


@pytest.fixture
def table(spark, tmp_path):
    return frame(spark, tmp_path, X, Y + LEVEL, city=np.array(["a", "b", "c"])[LEVEL])


def assembled(estimator):
    return Pipeline(stages=[VectorAssembler(inputCols=names(X), outputCol="features"), estimator])


@pytest.mark.parametrize("upstream", ["formula", "encoder"])
def test_feature_names_come_from_upstream(table, upstream):
    if upstream == "formula":
        stages, expected = [RFormula(formula="label ~ x0 + city")], ["x0", "city_a", "city_b"]
    else:
        stages = [
            StringIndexer(inputCol="city", outputCol="index"),
            OneHotEncoder(inputCol="index", outputCol="town"),
            VectorAssembler(inputCols=["x0", "town"], outputCol="features"),
        ]
        expected = ["x0", "town_a", "town_b"]
    ours, peer = (
        Pipeline(stages=[*stages, kind()]).fit(table).stages[-1] for kind in (SubsampledElasticNet, LinearRegression)
    )
    assert ours.featureNames == expected
    assert_close(estimate(ours), estimate(peer), 1e-9)


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize(("validator", "splits"), [(CrossValidator, 3), (TrainValidationSplit, 1)])
def test_validators_agree_with_sparks_and_share_scans(table, validator, splits, monkeypatch):
    table = VectorAssembler(inputCols=names(X), outputCol="features").transform(table)
    scans, original = [], Scanner.scan
    monkeypatch.setattr(Scanner, "scan", lambda self, *rest: scans.append(1) or original(self, *rest))

    def metrics(estimator):
        grid = ParamGridBuilder().addGrid(estimator.regParam, [0.01, 0.3, 1.0]).build()
        tuned = validator(
            estimator=estimator, estimatorParamMaps=grid, evaluator=RegressionEvaluator(), parallelism=3, seed=1
        )
        model = tuned.fit(table)
        assert model.bestModel.getRegParam() == 0.01
        return model.avgMetrics if validator is CrossValidator else model.validationMetrics

    ours = metrics(SubsampledElasticNet(elasticNetParam=0.5, pilotSize=500, sketchSize=1000))
    np.testing.assert_allclose(ours, metrics(LinearRegression(elasticNetParam=0.5)), rtol=2e-3)
    assert len(scans) == 2 * (splits + 1)


def test_an_estimator_and_a_cross_validator_model_are_saved(table, tmp_path):
    estimator = SubsampledElasticNet(featuresCols=names(X), method="exact")
    grid = ParamGridBuilder().addGrid(estimator.regParam, [0.0, 5.0]).build()
    model = CrossValidator(
        estimator=estimator, estimatorParamMaps=grid, evaluator=RegressionEvaluator(), numFolds=2
    ).fit(table)
    model.save(str(tmp_path / "cv"))
    loaded = CrossValidatorModel.load(str(tmp_path / "cv"))
    assert estimate(loaded.bestModel).tolist() == estimate(model.bestModel).tolist()
    assert loaded.getEstimator().getMethod() == "exact"


def test_a_pipeline_on_connect(connect, tmp_path):
    table = frame(connect, tmp_path, X, Y)
    model = assembled(SubsampledElasticNet()).fit(table)
    model.save(str(tmp_path / "pipeline"))
    assert_predicts(PipelineModel.load(str(tmp_path / "pipeline")).transform(table), model.stages[-1], X)


def test_mlflow_round_trip(table, mlflow, tmp_path):
    model = SubsampledElasticNet(featuresCols=names(X), regParam=0.1).fit(table)
    scratch = {"dfs_tmpdir": str(tmp_path / "scratch")}
    mlflow.spark.save_model(model, str(tmp_path / "logged"), pip_requirements=["pyspark"], **scratch)
    loaded = mlflow.spark.load_model(str(tmp_path / "logged"), **scratch)
    assert_predicts(loaded.transform(table), model, X)


def test_mlflows_autolog_leaves_out_our_models_whose_requirements_it_would_infer(table, mlflow):
    autologging, model = mlflow.pyspark.ml, spark_enet.LinearRegression(featuresCols=names(X)).fit(table)
    try:
        autologging.autolog(silent=True)
        assert not autologging._should_log_model(model) and not autologging._should_log_model(PipelineModel([model]))
        assert autologging._should_log_model(model.toSpark())
    finally:
        autologging.autolog(disable=True, silent=True)


def test_mlflows_pyfunc_imputes_a_lone_null(table, mlflow, tmp_path):
    """pandas gives a column of one None no type."""
    shops = table.selectExpr("*", "IF(x0 > 0, 'a', IF(x0 > -1, 'b', NULL)) AS shop")
    model = SubsampledElasticNet(featuresCols=["x1", "x2", "shop"], categoricalCols=["shop"], regParam=0.1)
    model = model.setHandleInvalid("impute").fit(shops)
    mlflow.spark.save_model(model, "logged", pip_requirements=["pyspark"], dfs_tmpdir=str(tmp_path / "scratch"))
    row = pd.DataFrame({"x1": [None], "x2": [0.5], "shop": [None]})
    assert mlflow.pyfunc.load_model("logged").predict(row) == pytest.approx(model.toLocal().predict(row))


def test_the_documented_lines_log_what_tuning_chose(table, mlflow, tmp_path):
    mlflow.pyspark.ml.autolog(silent=True)
    try:
        with mlflow.start_run() as run:
            model = spark_enet.SubsampledElasticNetCV(featuresCols=names(X), regParams=[0.1, 0.01]).fit(table)
            exec(DOCUMENTED_LINES, {"model": model, "table": table})
    finally:
        mlflow.pyspark.ml.autolog(disable=True, silent=True)
    logged = mlflow.get_run(run.info.run_id).data
    assert float(logged.params["regParam"]) == 0 < float(logged.params["chosen.regParam"]) == model.getRegParam()
    assert logged.metrics.keys() == {"held_out_rmse", "training_rmse"}
    assert '"name": "x0"' in (logged_model(tmp_path / "runs") / "MLmodel").read_text()


def test_unseen_levels_are_counted_and_named():
    source = spark_enet.ArraySource([[1], [2], [1]], [1, 2, 1], names=["region"])
    model = SubsampledElasticNet(categoricalCols=["region"], regParam=0.1).fit(source).toLocal()
    model = replace(model, features=model.features.plain(["region"], {"region": ["INLAND", "BAY"]}))
    with pytest.warns(spark_enet.AccuracyWarning, match=r"In 3 of .*'Inland' \(2\), 'Isle' \(1\).*has 'INLAND'"):
        predicted = model.predict({"region": ["Inland", "BAY", "Isle", "Inland", None]})
    assert predicted[0] == model.intercept
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.predict({"region": ["BAY", None]})


@pytest.mark.parametrize("direct", [True, False])
def test_a_null_in_an_assembler_is_explained_and_can_be_passed_on(table, direct):
    gaps = table.selectExpr("IF(x1 > 0, x0, NULL) AS x0", "x1", "x2", "label")
    pipeline = assembled(spark_enet.LinearRegression(handleInvalid="skip", directRead=direct))
    with pytest.raises(spark_enet.InputError, match="VectorAssembler's own handleInvalid"):
        pipeline.fit(gaps)
    pipeline.getStages()[0].setHandleInvalid("keep")
    assert pipeline.fit(gaps).stages[-1].summary.numInstances == (X[:, 1] > 0).sum()
