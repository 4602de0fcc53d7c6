"""Spark's evaluators, as sums that one scan takes for many models."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any

from pyspark.ml.evaluation import BinaryClassificationEvaluator, MulticlassClassificationEvaluator, RegressionEvaluator

from spark_enet.core.metrics.classification import Confusion, log_loss_sums
from spark_enet.core.metrics.histogram import HISTOGRAM_BYTES, ScoreHistogram
from spark_enet.core.metrics.regression import RegressionErrors
from spark_enet.ml.drop_in import NeedsSpark
from spark_enet.ml.linear_estimator import GridEstimator
from spark_enet.ml.logistic.estimator import LogisticRegression
from spark_enet.ml.logistic.summary import BINS, log_odds
from spark_enet.pipeline.scans.metrics import FinerEdges, Measure


@dataclass(frozen=True)
class Metric:
    """The `value` of what `measure` sums, under the evaluator's own `weight`.

    Some follow from the mean squared error and the label's variance, and so need no scan: `of_squares` gives those.
    The area under ROC `needs_both_classes`. Its histogram takes `nbytes`, and may ask for `finer_edges`.
    """

    measure: Measure[Any]
    value: Callable[[Any], float]
    weight: str | None
    of_squares: Callable[[float, float], float] | None = None
    needs_both_classes: bool = False
    nbytes: int = 0
    finer_edges: FinerEdges | None = None


def metric_of(evaluator: Any, estimator: GridEstimator[Any]) -> Metric:
    """For that estimator's models. It raises NeedsSpark where only the evaluator itself can be trusted."""
    kind, classifies = type(evaluator), isinstance(estimator, LogisticRegression)
    makers: dict[type, Callable[[Any, Any, str | None], Metric]] = {RegressionEvaluator: _of_regression}
    if classifies:
        makers = {BinaryClassificationEvaluator: _of_scores, MulticlassClassificationEvaluator: _of_classes}
    if kind not in makers:
        raise NeedsSpark(f"the evaluator is a {kind.__name__}, and the estimator a {type(estimator).__name__}")
    _require_same("labelCol", evaluator, estimator)
    weight = evaluator.getWeightCol() if evaluator.isDefined("weightCol") else None
    return makers[kind](evaluator, estimator, weight or None)


def _require_same(column: str, evaluator: Any, estimator: GridEstimator[Any]) -> None:
    if evaluator.getOrDefault(column) != estimator.getOrDefault(column):
        raise NeedsSpark(f"the evaluator's {column} is not the estimator's")


def _r2(mean_square: float, variance: float) -> float:
    return 1.0 - mean_square / variance if variance else -math.inf if mean_square else math.nan


def _of_regression(evaluator: Any, estimator: GridEstimator[Any], weight: str | None) -> Metric:
    _require_same("predictionCol", evaluator, estimator)
    name, roles = evaluator.getMetricName(), estimator._roles()
    if (
        name in ("r2", "var")
        and (roles.offset or roles.exposure)
        and estimator._objective().family.link.name == "identity"
    ):
        raise NeedsSpark(f"the metric is {name}, and the offset is taken off the label")
    metric = partial(Metric, RegressionErrors.of, weight=weight)
    metrics = {
        "mse": metric(attrgetter("mean_squared_error"), of_squares=lambda mean_square, _: mean_square),
        "rmse": metric(lambda sums: sums.mean_squared_error**0.5, of_squares=lambda mean_square, _: mean_square**0.5),
        "r2": metric(attrgetter("sparks_r2"), of_squares=None if weight else _r2),
        "mae": metric(attrgetter("mean_absolute_error")),
        "var": metric(attrgetter("explained_variance")),
    }
    if evaluator.getThroughOrigin():
        metrics["r2"] = metric(partial(RegressionErrors.r2, through_origin=True))
    if name not in metrics:
        raise NeedsSpark(f"the metric is {name}")
    return metrics[name]


def _of_scores(evaluator: Any, estimator: LogisticRegression, weight: str | None) -> Metric:
    """Spark's bins move the area under ROC very little, but can halve that under PR."""
    if (name := evaluator.getMetricName()) != "areaUnderROC":
        raise NeedsSpark(f"the metric is {name}, whose value depends on how Spark bins the scores")
    if 0 < evaluator.getNumBins() < BINS:
        raise NeedsSpark(f"the evaluator has fewer than {BINS:,} bins")
    scores = evaluator.getRawPredictionCol()
    metric = partial(Metric, value=attrgetter("area_under_roc"), weight=weight, needs_both_classes=True)
    by_histogram = partial(metric, nbytes=HISTOGRAM_BYTES, finer_edges=ScoreHistogram.edges_for_roc)
    if scores == estimator.getRawPredictionCol():
        return by_histogram(ScoreHistogram.of)
    if scores == estimator.getProbabilityCol():
        return by_histogram(ScoreHistogram.of_probabilities)
    if scores != estimator.getPredictionCol():
        raise NeedsSpark(f"the evaluator reads {scores!r}, which the model does not write")
    return metric(partial(Confusion.of, log_odds(estimator.getThreshold())))


def _of_classes(evaluator: Any, estimator: LogisticRegression, weight: str | None) -> Metric:
    name, beta, label = evaluator.getMetricName(), evaluator.getBeta(), evaluator.getMetricLabel()
    if name == "logLoss":
        _require_same("probabilityCol", evaluator, estimator)
        return Metric(partial(log_loss_sums, evaluator.getEps()), lambda sums: float(sums[0] / sums[1]), weight)
    _require_same("predictionCol", evaluator, estimator)
    values: dict[str, Callable[[Confusion], float]] = {
        "accuracy": attrgetter("accuracy"),
        "hammingLoss": lambda sums: 1.0 - sums.accuracy,
        "f1": lambda sums: sums.weighted(sums.f_measure(1.0)),
    }
    rates = {
        "truePositiveRate": attrgetter("recall"),
        "falsePositiveRate": attrgetter("false_positive_rate"),
        "precision": attrgetter("precision"),
        "recall": attrgetter("recall"),
        "fMeasure": partial(Confusion.f_measure, beta=beta),
    }
    for rate_name, rate in rates.items():
        values[f"weighted{rate_name[0].upper()}{rate_name[1:]}"] = partial(_weighted, rate)
        if label in (0, 1):
            values[f"{rate_name}ByLabel"] = partial(_of_label, rate, int(label))
    if name not in values:
        raise NeedsSpark(f"the metric is {name}")
    return Metric(partial(Confusion.of, log_odds(estimator.getThreshold())), values[name], weight)


def _weighted(rate: Any, sums: Confusion) -> float:
    return sums.weighted(rate(sums))


def _of_label(rate: Any, label: int, sums: Confusion) -> float:
    return float(rate(sums)[label])
