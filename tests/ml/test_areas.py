"""The areas and curves of skewed and clustered scores, in summaries and tuners, against Spark and scikit-learn."""

import numpy as np
import pytest
from pyspark.ml import Pipeline
from pyspark.ml.evaluation import BinaryClassificationEvaluator
from scipy.special import expit
from sklearn.metrics import auc, precision_recall_curve, roc_auc_score

from spark_enet import (
    ArraySource,
    GeneralizedLinearRegression,
    LinearRegression,
    LogisticRegression,
    TrainValidationSplit,
)
from tests.support import columns, write_parquet

RNG = np.random.default_rng(0)
Z = RNG.normal(size=100_000)
Y = (RNG.random(len(Z)) < expit(Z)) * 1.0
AMOUNTS = {"skewed": np.exp(4 * Z), "clustered": Z.round() + 1e-9 * Z}


def table_of(spark, folder, name):
    """Each file has one class."""
    order = np.argsort(Y, kind="stable")
    sizes = np.bincount(Y.astype(int))
    return spark.read.parquet(write_parquet(folder, columns(AMOUNTS[name][order, None], Y[order]), sizes))


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("name", AMOUNTS)
def test_a_summarys_areas_and_curves_are_the_exact_ones(spark, tmp_path, name):
    table = table_of(spark, tmp_path, name)
    model = LogisticRegression(featuresCols=["x0"], regParam=0.01).fit(table)
    scored, summary = model.transform(table), model.summary
    for metric, curve in (("areaUnderROC", summary.roc), ("areaUnderPR", summary.pr)):
        expected = BinaryClassificationEvaluator(metricName=metric, numBins=0).evaluate(scored)
        assert getattr(summary, metric) == pytest.approx(expected, abs=1e-5)
        assert auc(*curve.toPandas().to_numpy().T) == pytest.approx(expected, abs=1e-3)
    precision, recall, _ = precision_recall_curve(Y, AMOUNTS[name] * model.coefficients[0] + model.intercept)
    points = set(zip(recall.round(9), precision.round(9), strict=True))
    assert points.issuperset(map(tuple, summary.pr.toPandas().to_numpy()[1:].round(9)))


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("in_a_pipeline", [False, True])
@pytest.mark.parametrize("scores", ["rawPrediction", "probability"])
@pytest.mark.parametrize("name", ["clustered", "skewed"])
def test_a_tuners_area_is_the_exact_one(spark, tmp_path, name, scores, in_a_pipeline):
    table, estimator = table_of(spark, tmp_path, name), LogisticRegression(featuresCols=["x0"])
    evaluator = BinaryClassificationEvaluator(rawPredictionCol=scores, numBins=0)
    found = TrainValidationSplit(
        estimator=Pipeline(stages=[estimator]) if in_a_pipeline else estimator,
        estimatorParamMaps=[{estimator.regParam: 0.01}],
        evaluator=evaluator,
        trainRatio=0.3,
        seed=3,
        collectSubModels=True,
    ).fit(table)
    expected = evaluator.evaluate(found.subModels[0].transform(table.where("rand(3) >= 0.3")))
    assert found.fallbackReason is None and found.validationMetrics == pytest.approx([expected], abs=1e-5)


@pytest.mark.parametrize(
    "estimator",
    [
        LogisticRegression,
        LinearRegression,
        lambda: GeneralizedLinearRegression(family="binomial"),
        lambda: GeneralizedLinearRegression(family="poisson"),
    ],
)
def test_every_summary_has_a_histogram_of_scores(estimator):
    source = ArraySource(Z[:, None], Y, partitions=3)
    model = estimator().fit(source)
    for histogram in (model.summary.scoreHistogram, model.evaluate(source).scoreHistogram):
        assert [histogram.negatives.sum(), histogram.positives.sum()] == [len(Y) - Y.sum(), Y.sum()]
        assert histogram.area_under_roc == pytest.approx(roc_auc_score(Y, Z), abs=1e-5)
