"""CrossValidator and TrainValidationSplit against Spark's own, around Spark's own estimators."""

import math

import numpy as np
import pytest
from pyspark.ml import Pipeline, classification, regression, tuning
from pyspark.ml.evaluation import BinaryClassificationEvaluator, MulticlassClassificationEvaluator, RegressionEvaluator
from pyspark.ml.feature import OneHotEncoder, StandardScaler, StringIndexer, VectorAssembler

from spark_enet import (
    CrossValidator,
    GeneralizedLinearRegression,
    InputError,
    LinearRegression,
    LogisticRegression,
    TrainValidationSplit,
)
from tests.families import glm_table
from tests.support import assert_close, columns, estimate, names, write_parquet

X, COUNTS, W, _ = glm_table("poisson", 3000, 3)
ROWS = np.arange(len(X))
SAMPLED = {"pilotSize": 400, "sketchSize": 600}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    more = {"w": W / 2, "hit": (COUNTS > 0) * 1.0, "fold": ROWS % 3, "city": np.array(list("abcd"))[ROWS % 7 % 4]}
    return write_parquet(tmp_path_factory.mktemp("tuners"), columns(X, COUNTS + X[:, 0] ** 2, **more), [1000, 2000])


def training(session, folder):
    return session.read.parquet(folder).where("x0 < 2.5").randomSplit([0.8, 0.2], 1)[0]


def assembled(session, folder):
    return VectorAssembler(inputCols=names(X), outputCol="features").transform(training(session, folder))


@pytest.fixture(scope="module")
def table(spark, folder):
    return assembled(spark, folder)


def grid_of(estimator, **values):
    builder = tuning.ParamGridBuilder()
    for name, each in {"regParam": [0.2, 0.002], **values}.items():
        builder.addGrid(estimator.getParam(name), each)
    return builder.build()


def tuned(kind, estimator, evaluator, rows, grid=None, stages=None, **params):
    whole = estimator if stages is None else Pipeline(stages=[*stages, estimator])
    maps = grid_of(estimator, **(grid or {}))
    return kind(estimator=whole, estimatorParamMaps=maps, evaluator=evaluator, seed=3, **params).fit(rows)


def test_least_squares_gives_sparks_metrics_and_models_in_one_scan(session, folder, tmp_path):
    rows, options = assembled(session, folder), {"numFolds": 2, "collectSubModels": True}
    ours = tuned(CrossValidator, LinearRegression(), RegressionEvaluator(), rows, **options)
    theirs = tuned(tuning.CrossValidator, regression.LinearRegression(), RegressionEvaluator(), rows, **options)
    assert type(ours) is tuning.CrossValidatorModel and ours.fallbackReason is None
    assert ours.avgMetrics + ours.stdMetrics == pytest.approx(theirs.avgMetrics + theirs.stdMetrics, rel=1e-9)
    for mine, expected in zip(
        [ours.bestModel, *ours.subModels[1]], [theirs.bestModel, *theirs.subModels[1]], strict=True
    ):
        assert_close(estimate(mine), estimate(expected), 1e-9)
        assert mine.getRegParam() == expected.getRegParam() and mine.summary.numScans == 1
    ours.save(str(tmp_path / "model"))
    loaded = tuning.CrossValidatorModel.load(str(tmp_path / "model"))
    assert (
        loaded.avgMetrics == ours.avgMetrics
        and estimate(loaded.bestModel).tolist() == estimate(ours.bestModel).tolist()
    )


def assert_is_the_evaluators(estimator, evaluator, table, tolerance, grid=None):
    """Spark's evaluator judges the models that were kept, on Spark's validation rows."""
    found = tuned(TrainValidationSplit, estimator, evaluator, table, grid, collectSubModels=True)
    held_out = table.selectExpr("*", "rand(3) AS drawn").where("drawn >= 0.75")
    expected = [evaluator.evaluate(model.transform(held_out)) for model in found.subModels]
    assert found.fallbackReason is None and found.validationMetrics == pytest.approx(expected, abs=tolerance)


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize(
    "params",
    [
        {"metricName": "r2", "weightCol": "w"},
        {"metricName": "mae"},
        {"metricName": "r2"},
        {"metricName": "r2", "throughOrigin": True},
        {"metricName": "var", "weightCol": "w"},
        {"metricName": "mse", "weightCol": "w"},
    ],
    ids=str,
)
def test_each_metric_of_regression(table, params):
    for estimator in (LinearRegression(weightCol="w"), LinearRegression(loss="huber", **SAMPLED), LinearRegression()):
        assert_is_the_evaluators(estimator, RegressionEvaluator(**params), table, 1e-9)


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize(
    ("kind", "params"),
    [
        (MulticlassClassificationEvaluator, {"metricName": "f1", "weightCol": "w"}),
        (BinaryClassificationEvaluator, {"rawPredictionCol": "prediction"}),
        (BinaryClassificationEvaluator, {"rawPredictionCol": "probability", "weightCol": "w"}),
        *((MulticlassClassificationEvaluator, {"metricName": name}) for name in ("accuracy", "logLoss", "hammingLoss")),
        (MulticlassClassificationEvaluator, {"metricName": "weightedFalsePositiveRate"}),
        (MulticlassClassificationEvaluator, {"metricName": "fMeasureByLabel", "metricLabel": 1.0, "beta": 2.0}),
    ],
    ids=str,
)
def test_each_metric_of_classes(table, kind, params):
    grid = {"regParam": [0.01], "threshold": [0.3, 0.5]}
    assert_is_the_evaluators(LogisticRegression(labelCol="hit"), kind(labelCol="hit", **params), table, 1e-9, grid)


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_family_gives_a_converged_sparks_metrics_from_shared_scans(table, family):
    params, grid = {"tol": 1e-10}, {"fitIntercept": [True, False]}
    kinds, evaluator = (GeneralizedLinearRegression, regression.GeneralizedLinearRegression), RegressionEvaluator()
    if family == "binomial":
        params, grid = {**params, "labelCol": "hit"}, {"elasticNetParam": [0.5]}
        kinds, evaluator = (
            (LogisticRegression, classification.LogisticRegression),
            BinaryClassificationEvaluator(labelCol="hit"),
        )
    else:
        params["family"] = family
    ours = tuned(CrossValidator, kinds[0](**params, **SAMPLED), evaluator, table, grid, foldCol="fold")
    theirs = tuned(tuning.CrossValidator, kinds[1](**params), evaluator, table, grid, foldCol="fold")
    assert ours.avgMetrics == pytest.approx(theirs.avgMetrics, abs=1e-4) and not ours.bestModel.summary.exact
    assert_close(estimate(ours.bestModel), estimate(theirs.bestModel), 1e-3)
    assert ours.bestModel.summary.numScans <= 9


def test_the_best_model_is_of_the_rows_that_a_split_above_a_shuffle_draws_uncached(spark, folder):
    shuffled = spark.read.parquet(folder).repartition("fold").randomSplit([0.5, 0.5], 1)[0]
    estimator = LogisticRegression(featuresCols=names(X), labelCol="hit", regParam=0.2)
    found = tuned(
        TrainValidationSplit, estimator, BinaryClassificationEvaluator(labelCol="hit"), shuffled, {"regParam": [0.2]}
    )
    assert_close(estimate(found.bestModel), estimate(estimator.fit(shuffled)), 1e-9)


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("plan", ["split", "no split", "split, with foldCol"])
@pytest.mark.parametrize("route", ["spark", "connect"])
def test_least_squares_above_a_join_has_sparks_folds(request, folder, route, plan):
    """The other table is broadcast only if its notes are left out."""
    session = request.getfixturevalue(route)
    other = session.range(0, 2000, 1, 2).selectExpr("id AS key", "repeat('a', 50 + id % 2) AS note")
    rows = session.read.parquet(folder).selectExpr("*", "pmod(hash(x0), 2000) AS key").join(other, "key")
    rows = rows if plan == "no split" else rows.randomSplit([0.8, 0.2], 1)[0]
    rows = VectorAssembler(inputCols=names(X), outputCol="features").transform(rows)
    options = {"foldCol": "fold"} if "foldCol" in plan else {"numFolds": 2}
    session.conf.set("spark.sql.autoBroadcastJoinThreshold", 20_000)
    request.addfinalizer(lambda: session.conf.unset("spark.sql.autoBroadcastJoinThreshold"))
    ours = tuned(CrossValidator, LinearRegression(), RegressionEvaluator(), rows, **options)
    theirs = tuned(tuning.CrossValidator, regression.LinearRegression(), RegressionEvaluator(), rows, **options)
    assert ours.fallbackReason is None and ours.avgMetrics == pytest.approx(theirs.avgMetrics, rel=1e-9)
    assert_close(estimate(ours.bestModel), estimate(theirs.bestModel), 1e-9)


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("stages", [None, []], ids=["alone", "in a pipeline"])
@pytest.mark.parametrize("scores", ["rawPrediction", "prediction"])
@pytest.mark.parametrize("label", [0, 1])
@pytest.mark.parametrize("side", ["training", "validation"])
@pytest.mark.parametrize("kind", [CrossValidator, TrainValidationSplit])
def test_a_fold_of_one_class_has_no_area_under_roc(spark, folder, kind, side, label, scores, stages):
    """Spark's loop fails on training rows that are all 0. Otherwise it gives the fold 0, 0.5 or 1."""
    fold, held_out, options = (
        (0, "fold = 0", {"foldCol": "fold"}) if kind is CrossValidator else (1, "drawn >= 0.75", {})
    )
    is_alike = held_out if side == "validation" else f"NOT ({held_out})"
    rows = spark.read.parquet(folder).selectExpr("*", "rand(3) AS drawn")
    rows = rows.selectExpr(*names(X), "fold", f"IF({is_alike}, {label}, hit) AS label")
    estimator, evaluator = (
        LogisticRegression(featuresCols=names(X)),
        BinaryClassificationEvaluator(rawPredictionCol=scores),
    )
    with pytest.raises(InputError, match=f"{side} data at fold {fold} has one class only: every label is {label}"):
        tuned(kind, estimator, evaluator, rows, stages=stages, **options)


@pytest.mark.slow
def test_a_fold_of_one_class_still_has_sparks_accuracy(table):
    rows = table.selectExpr("features", "fold", "IF(fold = 0, hit, 0) AS label")
    evaluator = MulticlassClassificationEvaluator(metricName="accuracy")
    ours, theirs = (
        tuned(kind, estimator, evaluator, rows, {"regParam": [0.1]}, foldCol="fold")
        for kind, estimator in (
            (CrossValidator, LogisticRegression()),
            (tuning.CrossValidator, classification.LogisticRegression()),
        )
    )
    assert ours.avgMetrics == pytest.approx(theirs.avgMetrics, abs=1e-9)


def feature_stages():
    return [
        StringIndexer(inputCol="city", outputCol="index"),
        OneHotEncoder(inputCol="index", outputCol="hot"),
        VectorAssembler(inputCols=[*names(X), "hot"], outputCol="raw"),
        StandardScaler(inputCol="raw", outputCol="features"),
    ]


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("route", ["direct", "joined", "connect"])
def test_a_pipelines_stages_see_only_each_folds_training_rows(request, folder, route, tmp_path):
    session = request.getfixturevalue("connect" if route == "connect" else "spark")
    rows = training(session, folder)
    if route == "joined":
        rows = rows.join(session.range(3).toDF("fold").hint("broadcast"), "fold")
    options = {"stages": feature_stages(), "numFolds": 2, "collectSubModels": True, "parallelism": 2}
    ours = tuned(CrossValidator, LinearRegression(standardization=False), RegressionEvaluator(), rows, **options)
    theirs = tuned(
        tuning.CrossValidator,
        regression.LinearRegression(standardization=False),
        RegressionEvaluator(),
        rows,
        **options,
    )
    assert ours.fallbackReason is None and ours.avgMetrics == pytest.approx(theirs.avgMetrics, rel=1e-9)
    for mine, expected in ((ours.subModels[1][0], theirs.subModels[1][0]), (ours.bestModel, theirs.bestModel)):
        assert_close(mine.stages[3].std.toArray(), expected.stages[3].std.toArray(), 1e-12)
        assert_close(estimate(mine.stages[-1]), estimate(expected.stages[-1]), 1e-8)
    assert ours.subModels[0][0].stages[3] is ours.subModels[0][1].stages[3]
    assert ours.bestModel.stages[-1].featureNames[2:4] == ["x2", f"hot_{ours.bestModel.stages[0].labels[0]}"]


@pytest.mark.slow
def test_a_grid_may_vary_a_stage(spark, folder):
    stages, found = feature_stages(), []
    for kind, estimator in (
        (TrainValidationSplit, LinearRegression()),
        (tuning.TrainValidationSplit, regression.LinearRegression()),
    ):
        maps = [
            {estimator.regParam: 0.3, estimator.standardization: False, stages[3].withStd: each}
            for each in (True, False)
        ]
        tuner = kind(
            estimator=Pipeline(stages=[*stages, estimator]),
            estimatorParamMaps=maps,
            evaluator=RegressionEvaluator(),
            seed=1,
        )
        found.append(tuner.fit(training(spark, folder)).validationMetrics)
    assert found[0] == pytest.approx(found[1], rel=1e-9) and found[0][0] != pytest.approx(found[0][1], rel=1e-4)


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize(
    ("estimator", "evaluator", "grid", "reason"),
    [
        (LinearRegression, RegressionEvaluator, {"maxIter": [5]}, "the grid varies maxIter"),
        (regression.LinearRegression, RegressionEvaluator, {}, "is a pyspark.ml.regression.LinearRegression"),
        (LogisticRegression, lambda: BinaryClassificationEvaluator(metricName="areaUnderPR"), {}, "areaUnderPR"),
        (lambda: LogisticRegression(family="multinomial"), MulticlassClassificationEvaluator, {}, "multinomial"),
    ],
)
def test_anything_else_runs_sparks_loop_and_says_why(table, estimator, evaluator, grid, reason):
    rows, estimator = table.withColumn("label", table["hit"]), estimator()
    ours, theirs = (
        tuned(kind, estimator, evaluator(), rows, grid) for kind in (TrainValidationSplit, tuning.TrainValidationSplit)
    )
    assert reason in ours.fallbackReason and ours.validationMetrics == pytest.approx(theirs.validationMetrics)


def test_a_nan_never_wins(table):
    class Faulty(RegressionEvaluator):
        def _evaluate(self, dataset):
            self.calls = getattr(self, "calls", 0) + 1
            return math.nan if self.calls == 1 else 1.0

    found = tuned(TrainValidationSplit, LinearRegression(), Faulty(), table)
    assert math.isnan(found.validationMetrics[0]) and found.bestModel.getRegParam() == 0.002


@pytest.mark.parametrize("stages", [None, []], ids=["alone", "in a pipeline"])
@pytest.mark.parametrize(("folds", "message"), [(2, "'fold' holds 2"), (4, "validation data at fold 3 is empty")])
def test_a_wrong_fold_column_is_named(table, stages, folds, message):
    with pytest.raises(InputError, match=message):
        tuned(
            CrossValidator,
            LinearRegression(),
            RegressionEvaluator(),
            table,
            stages=stages,
            foldCol="fold",
            numFolds=folds,
        )


@pytest.mark.parametrize(
    ("ours", "sparks"), [(CrossValidator, tuning.CrossValidator), (TrainValidationSplit, tuning.TrainValidationSplit)]
)
def test_a_tuner_is_saved_as_sparks(spark, ours, sparks, tmp_path):
    estimator = LinearRegression()
    ours(estimator=estimator, estimatorParamMaps=grid_of(estimator), evaluator=RegressionEvaluator(), seed=5).save(
        str(tmp_path / "tuner")
    )
    for kind in (ours, sparks):
        loaded = kind.load(str(tmp_path / "tuner"))
        assert type(loaded) is kind and loaded.getSeed() == 5
        assert [list(each.values()) for each in loaded.getEstimatorParamMaps()] == [[0.2], [0.002]]
