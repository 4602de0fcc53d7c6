"""LogisticRegression against Spark's own."""

import doctest
from importlib import import_module
from pathlib import Path

import numpy as np
import pyspark
import pytest
from chispa import assert_approx_df_equality
from pyspark.ml import Pipeline, PipelineModel, classification
from pyspark.ml.evaluation import BinaryClassificationEvaluator
from pyspark.ml.feature import StringIndexer
from pyspark.ml.linalg import Matrices, Vectors
from pyspark.sql import functions as F

import spark_enet
from spark_enet import AccuracyWarning, InputError, LocalModel, LogisticRegression, LogisticRegressionModel
from tests.families import by_statsmodels, glm_table, vector_frame
from tests.support import assert_close, estimate

X, Y, W, _ = glm_table("binomial", 1500, 4)
CONVERGED = {"tol": 1e-12, "maxIter": 500}
SAMPLED = {"pilotSize": 300, "sketchSize": 500}


@pytest.fixture(scope="module")
def table(spark):
    return vector_frame(spark, X, Y, w=W).cache()


@pytest.fixture(scope="module")
def pair(table):
    params = {"weightCol": "w", "regParam": 0.01, "threshold": 0.4, **CONVERGED}
    return LogisticRegression(**params).fit(table), classification.LogisticRegression(**params).fit(table)


def outputs(model, frame):
    rows = model.transform(frame).select("rawPrediction", "probability", "prediction").collect()
    return np.array([[*raw, *probability, prediction] for raw, probability, prediction in rows])


@pytest.mark.sweep(quick=3)
@pytest.mark.parametrize(
    "params",
    [
        {"regParam": 0.02, "elasticNetParam": 0.5, "weightCol": "w"},
        {"regParam": 0.05, "standardization": False, "fitIntercept": False},
        {"regParam": 0.01, "lowerBoundsOnCoefficients": Matrices.dense(1, 4, [0, 0, -np.inf, 0])},
        {},
        {"regParam": 0.01, "elasticNetParam": 1.0, "standardization": False},
        {"regParam": 0.1, "fitIntercept": False, "weightCol": "w"},
    ],
    ids=str,
)
def test_the_fit_is_sparks_whether_it_samples_or_not(table, params):
    theirs = classification.LogisticRegression(**params, **CONVERGED).fit(table)
    whole, sampled = LogisticRegression(**params).fit(table), LogisticRegression(**params, **SAMPLED).fit(table)
    assert_close(estimate(whole), estimate(theirs), 1e-3 if "Bounds" in str(params) else 1e-5)  # L-BFGS-B stops early
    errors = by_statsmodels("binomial", X, Y, W if "weightCol" in params else None).bse
    assert not sampled.summary.exact and (np.abs(estimate(sampled) - estimate(theirs)) < 0.1 * errors).all()
    history, expected = whole.summary.objectiveHistory, theirs.summary.objectiveHistory
    assert [history[0], history[-1]] == pytest.approx([expected[0], expected[-1]], rel=1e-7)


def test_it_has_sparks_params_with_sparks_defaults(spark):
    ours, theirs = LogisticRegression(), classification.LogisticRegression()
    defaults = {param.name: value for param, value in theirs.extractParamMap().items()}
    assert {name: ours.getOrDefault(name) for name in defaults} == defaults
    assert [param.name for param in theirs.params if not ours.hasParam(param.name)] == []


def test_the_output_columns_are_sparks(table, pair):
    ours, theirs = (model.transform(table) for model in pair)
    assert [(f.name, f.dataType, f.metadata) for f in ours.schema] == [
        (f.name, f.dataType, f.metadata) for f in theirs.schema
    ]
    assert_close(outputs(pair[0], table), outputs(pair[1], table), 1e-6)
    judge = BinaryClassificationEvaluator()
    assert judge.evaluate(ours) == pytest.approx(judge.evaluate(theirs), abs=1e-6)
    assert pair[0].copy().setProbabilityCol("").setRawPredictionCol("").transform(table).columns[3:] == ["prediction"]


def test_the_summary_is_sparks(table, pair):
    ours, theirs = pair[0].summary, pair[1].summary
    names = [name for name in dir(type(theirs)) if not name.startswith("_")]
    for name in sorted(set(names) - {"predictions", "objectiveHistory", "totalIterations"}):
        mine, expected = (value() if callable(value := getattr(each, name)) else value for each in (ours, theirs))
        if hasattr(expected, "schema"):
            assert_approx_df_equality(mine, expected, 1e-6, ignore_nullable=True)
        else:
            assert mine == pytest.approx(expected, abs=1e-9), name
    assert ours.weightedFMeasure(2.0) == pytest.approx(theirs.weightedFMeasure(2.0))
    assert ours.predictions.columns == theirs.predictions.columns
    ones = table.where("label = 1")
    ours, theirs = (model.evaluate(ones) for model in pair)
    assert (ours.labels, ours.recallByLabel, ours.areaUnderROC) == (
        theirs.labels,
        theirs.recallByLabel,
        theirs.areaUnderROC,
    )


def test_thresholds_survive_setters_copies_maps_and_saving(table, pair, tmp_path):
    def classes(model, params=None):
        return [row[0] for row in model.transform(table, params).select("prediction").collect()]

    ours, theirs = pair[0].copy().setThresholds([1.0, 3.0]), pair[1].copy().setThreshold(0.75)
    assert ours.getThreshold() == 0.75 and classes(ours) == classes(theirs)
    ours.save(str(tmp_path / "model"))
    loaded = LogisticRegressionModel.load(str(tmp_path / "model"))
    assert classes(loaded) == classes(theirs) == LocalModel.load(tmp_path / "model").classify(X).tolist()
    assert classes(loaded.toSpark()) == classes(theirs)
    ours, theirs = (model.setThreshold(0.2) for model in (ours, theirs))
    assert ours.getThresholds() == [0.8, 0.2]
    assert classes(ours, {ours.threshold: 0.6}) == classes(theirs, {theirs.threshold: 0.6}) != classes(ours)
    with pytest.raises(InputError, match="Set only one"):
        LogisticRegression(threshold=0.2, thresholds=[1, 1]).fit(table)


@pytest.mark.parametrize("threshold", [0.0, 0.5, 1.0])
def test_extreme_log_odds_get_the_class_of_sparks_transform(spark, pair, threshold):
    ours, theirs = (model.copy().setThreshold(threshold) for model in pair)
    x = np.outer([-np.inf, -1e4, -100, 100, 1e4, np.inf], np.sign(ours.coefficients.toArray()))
    rows = vector_frame(spark, x, np.zeros(len(x)))
    expected = outputs(theirs, rows)[:, -1].tolist()
    assert outputs(ours, rows)[:, -1].tolist() == expected
    assert [ours.predict(row) for row in x] == ours.toLocal().classify(x).tolist() == expected


def test_models_pass_to_spark_and_back(session, tmp_path):
    table = vector_frame(session, X[:200], Y[:200])
    bounds = Matrices.dense(1, 4, [np.inf, 0, np.inf, np.inf])
    ours = LogisticRegression(threshold=0.3, upperBoundsOnCoefficients=bounds).fit(table)
    theirs = ours.toSpark()
    assert type(theirs) is classification.LogisticRegressionModel
    assert_close(outputs(theirs, table), outputs(ours, table), 1e-12)
    theirs.save(str(tmp_path / "theirs"))
    back = LogisticRegressionModel.load(str(tmp_path / "theirs"))
    assert estimate(back).tolist() == estimate(ours).tolist() and back.toLocal().threshold == 0.3
    ours.save(str(tmp_path / "ours"))
    assert LogisticRegressionModel.load(str(tmp_path / "ours")).getUpperBoundsOnCoefficients() == bounds
    assert ours.summary.roc.count() == 202


def test_a_null_vector_gives_null_outputs(spark, pair):
    rows = spark.createDataFrame([(None,), (Vectors.sparse(4, [1], [2.0]),)], ["features"])
    missing, present = pair[0].transform(rows).collect()
    assert tuple(missing) == (None,) * 4 and present.probability == pair[0].predictProbability(present.features)


@pytest.mark.parametrize("label", [0.0, 1.0])
def test_one_class_gives_an_infinite_intercept_as_in_spark(spark, label, tmp_path):
    table = vector_frame(spark, X[:50], np.full(50, label))
    with pytest.warns(AccuracyWarning, match="Every label is"):
        LogisticRegression().fit(table).save(str(tmp_path / "model"))
    ours, theirs = LogisticRegressionModel.load(str(tmp_path / "model")), classification.LogisticRegression().fit(table)
    assert estimate(ours).tolist() == estimate(theirs).tolist()
    assert outputs(ours, table).tolist() == outputs(theirs, table).tolist()
    assert ours.toLocal().predict(X[:2]).tolist() == [label] * 2 and ours.evaluate(table).accuracy == 1
    assert ours.numClasses == theirs.numClasses == label + 1
    assert [f.metadata for f in ours.transform(table).schema] == [f.metadata for f in theirs.transform(table).schema]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spark_enet.AccuracyWarning")
@pytest.mark.parametrize("metadata", [{}, {"ml_attr": {"type": "nominal", "num_vals": 2}}], ids=["plain", "declared"])
def test_the_classes_of_zeros_are_counted_as_in_spark_and_pass_to_it_and_back(session, metadata, tmp_path):
    table = vector_frame(session, X[:50], Y[:50], w=1 - Y[:50]).withMetadata("label", metadata)
    ours, theirs = (kind(weightCol="w").fit(table) for kind in (LogisticRegression, classification.LogisticRegression))
    ours.toSpark().save(str(tmp_path / "model"))
    assert ours.numClasses == LogisticRegressionModel.load(str(tmp_path / "model")).numClasses == theirs.numClasses


@pytest.mark.parametrize("label", [-1.0, 2.5, 0.5])
def test_a_label_that_is_no_class_is_named(spark, label):
    table = vector_frame(spark, X[:50], np.append(Y[:49], label))
    with pytest.raises(InputError, match=f"'label' holds {label:g}.*the labels 0 and 1"):
        LogisticRegression().fit(table)


def test_three_classes_go_to_spark(session, tmp_path):
    table = vector_frame(session, X[:200], Y[:200] + (X[:200, 0] > 1))
    estimator = LogisticRegression(maxIter=3)
    pipeline = Pipeline(stages=[estimator]).fit(table)
    [ours], theirs = pipeline.stages, classification.LogisticRegression(maxIter=3).fit(table)
    assert isinstance(ours, LogisticRegressionModel) and ours.numClasses == 3
    assert_close(ours.coefficientMatrix.toArray(), theirs.coefficientMatrix.toArray(), 1e-9)
    assert "more than two classes" in ours.summary.notes[0] and ours.summary.numPasses == 5
    assert ours.summary.accuracy == theirs.summary.accuracy
    assert pipeline.transform(table, {estimator.predictionCol: "p"}).columns[-1] == "p"
    ours.save(str(tmp_path / "model"))
    assert LogisticRegressionModel.load(str(tmp_path / "model")).numClasses == 3
    with pytest.raises(InputError, match="no handleInvalid"):
        LogisticRegression(handleInvalid="skip").fit(table)
    with pytest.raises(InputError, match="holds 2"):
        LogisticRegression(family="binomial").fit(table)


def test_an_indexer_that_keeps_invalid_labels_makes_it_multinomial_as_in_spark(table, tmp_path):
    words = table.withColumn("word", F.expr("IF(label = 1, 'yes', 'no')")).drop("label")
    for handling, classes in (("keep", 3), ("error", 2)):
        stages = [
            StringIndexer(inputCol="word", outputCol="label", handleInvalid=handling),
            LogisticRegression(maxIter=2),
        ]
        Pipeline(stages=stages).fit(words).save(str(tmp_path / handling))
        loaded = PipelineModel.load(str(tmp_path / handling))
        assert len(loaded.transform(words).first().probability) == loaded.stages[1].numClasses == classes


def test_a_wide_table_goes_to_spark(spark):
    rows = [(Vectors.sparse(5000, [i, 4999], [1.0, i]), float(i % 2)) for i in range(20)]
    model = LogisticRegression(regParam=0.1, maxIter=2).fit(spark.createDataFrame(rows, ["features", "label"]))
    assert "5,000 features" in model.summary.notes[0] and model.numFeatures == 5000


def test_rows_that_change_between_scans_are_cached(table):
    noise = F.udf(lambda: float(np.random.default_rng().random()), "double").asNondeterministic()
    model = LogisticRegression(**SAMPLED).fit(table.where(noise() < 0.9))
    assert any("cached" in note for note in model.summary.notes)
    assert (np.abs(estimate(model) - (full := by_statsmodels("binomial", X, Y)).params) < 2 * full.bse).all()


@pytest.mark.slow
def test_one_against_the_rest_takes_it_with_its_weights(spark):
    table = vector_frame(spark, X[:200], Y[:200] + (X[:200, 0] > 1), w=W[:200])
    ours, theirs = (
        classification.OneVsRest(classifier=kind(regParam=0.1, **CONVERGED), weightCol="w").fit(table)
        for kind in (LogisticRegression, classification.LogisticRegression)
    )
    assert_close([estimate(each) for each in ours.models], [estimate(each) for each in theirs.models], 1e-5)
    assert (
        ours.transform(table).select("prediction").collect() == theirs.transform(table).select("prediction").collect()
    )


@pytest.mark.parametrize("name", ["classification.LogisticRegression", "regression.GeneralizedLinearRegression"])
def test_the_examples_in_sparks_docstring_pass(spark, name, tmp_path):
    module, kind = name.split(".")
    home = Path(pyspark.__file__).parent
    scope = {"spark": spark, "sc": spark.sparkContext, "temp_path": str(tmp_path)}
    scope |= {each: getattr(spark_enet, each) for each in spark_enet.__all__}
    text = getattr(import_module(f"pyspark.ml.{module}"), kind).__doc__.replace('"data/', f'"{home}/data/')
    found = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(
        doctest.DocTestParser().get_doctest(text, scope, name, None, 0)
    )
    assert found.attempted > 20 and not found.failed


def test_text_files_are_parsed_once_and_no_cache_is_left(spark, tmp_path):
    x, y, _, _ = glm_table("binomial", 4000, 3)
    path = str(tmp_path / "csv")
    spark.createDataFrame(np.column_stack([x, y]).tolist(), ["a", "b", "c", "label"]).write.csv(path, header=True)
    training = spark.read.csv(path, header=True, inferSchema=True).randomSplit([0.8, 0.2], 1)[0]
    rows, cached = np.array(training.collect()), spark.sparkContext._jsc.getPersistentRDDs()
    before = hadoop_bytes_read(spark)
    model = LogisticRegression(featuresCols=["a", "b", "c"], pilotSize=400, sketchSize=600).fit(training)
    size = sum(file.stat().st_size for file in (tmp_path / "csv").glob("*.csv"))
    assert model.summary.numPasses > 2 and size <= hadoop_bytes_read(spark) - before < 1.5 * size
    assert_close(estimate(model), by_statsmodels("binomial", rows[:, :3], rows[:, 3]).params, 1e-3)
    assert len(spark.sparkContext._jsc.getPersistentRDDs()) <= len(cached)


def hadoop_bytes_read(spark):
    """The checksummed file system counts each byte again in the raw one that it wraps."""
    return max(each.getBytesRead() for each in spark._jvm.org.apache.hadoop.fs.FileSystem.getAllStatistics())
