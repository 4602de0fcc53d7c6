"""spark-enet demo: the paper's method on real flights, and then one logistic regression by Spark and by us."""

import argparse
import json
import logging
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from pyspark.ml import Pipeline, classification
from pyspark.ml.feature import OneHotEncoder, StringIndexer, VectorAssembler
from pyspark.sql import DataFrame

from spark_enet import LogisticRegression, SubsampledElasticNet
from spark_enet.cli.reports.record import estimates
from spark_enet.cli.session import spark_session
from spark_enet.datasets import FLIGHT_LABEL, FLIGHT_LEVELS, FLIGHT_NUMBERS, flights_file
from spark_enet.errors import logger

FILES = 4
LATE_MINUTES = 15
COLUMNS = [*FLIGHT_NUMBERS, *FLIGHT_LEVELS]

TEXT = """\
The data are the flights that left New York in 2013 (nycflights13, by Hadley Wickham; CC0).

1. How many minutes late will a flight arrive? This is the paper's method, which samples.
   It fitted {pilotSize:,} random flights, and used that fit to score all {trainingRows:,} training flights.
   It then drew {sketchSize:,} flights by their scores, and fitted those.
   On {testRows:,} other flights, its typical error (RMSE) is {heldOutRmse:.3f} minutes.
   A fit to every training flight has an error of {exactHeldOutRmse:.3f} minutes.

2. Will it arrive over {lateMinutes} minutes late? One script was run twice, with only the import changed.
   from pyspark.ml.classification import LogisticRegression   {sparkSeconds:5.1f} seconds
   from spark_enet import LogisticRegression                  {seconds:5.1f} seconds
   The largest difference between their coefficients is {largestDifference:.5f}.
   Each was timed on its second fit, once Spark had warmed up.

To try it on a script of your own, change that import. docs/tutorial.md goes on from here."""


def run(args: argparse.Namespace) -> str:
    table = pd.read_csv(flights_file(), usecols=[*COLUMNS, FLIGHT_LABEL]).dropna()  # cancelled flights have no delay
    with tempfile.TemporaryDirectory() as folder, spark_session(args) as spark:
        for number, rows in enumerate(np.array_split(np.arange(len(table)), FILES)):
            table.iloc[rows].to_parquet(f"{folder}/part-{number}.parquet", index=False)
        flights = spark.read.parquet(f"file:{folder}")
        with _step("fitting the delays"):
            figures = _by_the_papers_method(flights)
        with _step("fitting which flights are late, with Spark and with spark_enet"):
            figures |= _against_spark(flights)
    return json.dumps(figures) if args.json else TEXT.format(**figures, lateMinutes=LATE_MINUTES)


@contextmanager
def _step(name: str) -> Iterator[None]:
    """One line of progress stands for those of every stage of every fit."""
    logger.info("%s ...", name)
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)


def _by_the_papers_method(flights: DataFrame) -> dict[str, Any]:
    """Every fifth day is held out."""
    training, held_out = flights.where("day % 5 != 0"), flights.where("day % 5 = 0")
    estimator = SubsampledElasticNet(
        featuresCols=COLUMNS, categoricalCols=FLIGHT_LEVELS, labelCol=FLIGHT_LABEL, regParam=0.02, elasticNetParam=0.5
    )
    model = estimator.fit(training)
    exact = estimator.copy().setMethod("exact").fit(training)
    summary, test = model.summary, model.evaluate(held_out)
    ours, full = (each.coefficients.toArray() * summary.featureStandardDeviations for each in (model, exact))
    return {
        **estimates(model),
        "pilotSize": summary.pilotSize,
        "sketchSize": summary.sketchSize,
        "trainingRows": summary.numInstances,
        "testRows": test.numInstances,
        "heldOutRmse": test.rootMeanSquaredError,
        "exactHeldOutRmse": exact.evaluate(held_out).rootMeanSquaredError,
        "distanceFromExact": float(np.linalg.norm(ours - full) / np.linalg.norm(full)),
    }


def _against_spark(flights: DataFrame) -> dict[str, float]:
    indices, vectors = ([f"{name}_{kind}" for name in FLIGHT_LEVELS] for kind in ("index", "vector"))
    stages: list[Any] = [
        StringIndexer(inputCols=list(FLIGHT_LEVELS), outputCols=indices),
        OneHotEncoder(inputCols=indices, outputCols=vectors),
        VectorAssembler(inputCols=[*FLIGHT_NUMBERS, *vectors], outputCol="features"),
    ]
    labelled = flights.selectExpr("*", f"double({FLIGHT_LABEL} > {LATE_MINUTES}) AS label")
    training = Pipeline(stages=stages).fit(labelled).transform(labelled.randomSplit([0.8, 0.2], seed=1)[0])
    expected, spark_seconds = _second_fit(classification.LogisticRegression, training)
    found, seconds = _second_fit(LogisticRegression, training)
    difference = float(np.abs(found.coefficients.toArray() - expected.coefficients.toArray()).max())
    return {"sparkSeconds": spark_seconds, "seconds": seconds, "largestDifference": difference}


def _second_fit(kind: Any, training: DataFrame) -> tuple[Any, float]:
    """The model, and its seconds. A first fit also pays for the JVM's compiling."""
    estimator = kind(regParam=0.01, elasticNetParam=0.5)
    estimator.fit(training)
    start = time.perf_counter()
    return estimator.fit(training), time.perf_counter() - start
