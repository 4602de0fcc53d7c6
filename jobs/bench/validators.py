"""Spark's CrossValidator around Spark's estimators, against ours around ours: 3 folds and 6 penalties."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyspark.ml import Pipeline, classification, regression, tuning
from pyspark.ml.evaluation import BinaryClassificationEvaluator, RegressionEvaluator
from pyspark.sql import DataFrame, SparkSession

import spark_enet
from jobs.bench import scripts
from jobs.bench.timing import Contender, Waker, take_turns
from jobs.paper.repeats import markdown

PENALTIES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3)
# What a script imports, before and after the change.
LIBRARIES = {
    "Spark": SimpleNamespace(
        LinearRegression=regression.LinearRegression,
        LogisticRegression=classification.LogisticRegression,
        CrossValidator=tuning.CrossValidator,
    ),
    "ours": spark_enet,
}


@dataclass(frozen=True)
class Task:
    """A model of the orders: least squares or logistic regression, of the numbers alone or with the text columns."""

    family: str = "gaussian"
    encodes: bool = False

    def estimator(self, library: Any) -> Any:
        kind = library.LogisticRegression if self.family == "binomial" else library.LinearRegression
        return kind(labelCol="y", regParam=0.01, elasticNetParam=0.5)

    def evaluator(self) -> Any:
        return (BinaryClassificationEvaluator if self.family == "binomial" else RegressionEvaluator)(labelCol="y")

    def with_stages(self, estimator: Any) -> Any:
        return Pipeline(stages=[*scripts.encoding(), estimator]) if self.encodes else estimator

    def prepared(self, frame: DataFrame) -> DataFrame:
        return frame if self.encodes else scripts.assembled(frame)

    def tuner(self, library: Any) -> Any:
        estimator = self.estimator(library)
        return library.CrossValidator(
            estimator=self.with_stages(estimator),
            estimatorParamMaps=[{estimator.regParam: penalty} for penalty in PENALTIES],
            evaluator=self.evaluator(),
            numFolds=3,
            seed=1,
        )


TASKS = {
    "least squares, by RMSE": Task(),
    "the same in a Pipeline, with an indexer and an encoder": Task(encodes=True),
    "logistic regression, by area under ROC": Task("binomial"),
}


def tune(spark: SparkSession, task: Task, library: Any, path: Path) -> Any:
    return task.tuner(library).fit(task.prepared(scripts.for_training(scripts.cleaned(spark, path))))


def validators(spark: SparkSession, folder: Path, rows: int, rounds: int) -> str:
    lines = []
    for name, task in TASKS.items():
        path, short = (scripts.table(folder, count, task.family) for count in (rows, min(rows, 30_000)))
        tune(spark, task, LIBRARIES["Spark"], short)  # so that the JVM compiles its code
        wake = Waker(partial(tune, spark, task, spark_enet, short))
        sparks, ours = take_turns(
            {
                "Spark": Contender(partial(tune, spark, task, LIBRARIES["Spark"], path), path),
                "ours": Contender(partial(tune, spark, task, spark_enet, path), path, wake),
            },
            rounds,
        ).values()
        assert ours.result.fallbackReason is None
        apart = np.abs(np.subtract(ours.result.avgMetrics, sparks.result.avgMetrics)).max()
        lines.append([name, f"{sparks.seconds:.1f}", ours.against(sparks), f"{apart:.0e}"])
    return markdown(["CrossValidator, after a filter and a split", "Spark", "ours", "metrics differ by"], lines)
