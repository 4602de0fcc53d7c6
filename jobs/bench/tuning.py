"""Tuning 126 penalties over 5 folds, against Spark's CrossValidator."""

import time
from itertools import product

import numpy as np
from pyspark.ml.evaluation import RegressionEvaluator
from pyspark.ml.regression import LinearRegression
from pyspark.ml.tuning import CrossValidator
from pyspark.sql import DataFrame

from jobs.bench.contenders import Bench
from jobs.bench.tables import warm
from jobs.bench.timing import Contender, take_turns
from jobs.paper.repeats import markdown
from spark_enet import ParquetSource, SubsampledElasticNetCV

REGS, MIXES = np.geomspace(1e-4, 10, 14).tolist(), (np.arange(1, 10) / 10).tolist()
FOLDS, TIMED_POINTS = 5, 4


def cross_validator(bench: Bench) -> tuple[float, float]:
    """Seconds for a few points spread over the grid, and for each further one.

    A fold's first point also splits and caches the table, so the cost of a point is taken from the others.
    """
    ends = []

    class Clocked(RegressionEvaluator):
        def _evaluate(self, dataset: DataFrame) -> float:
            error = super()._evaluate(dataset)
            ends.append(time.perf_counter())
            return error

    estimator, points = LinearRegression(labelCol="y", solver="normal"), list(product(REGS, MIXES))
    grid = [
        {estimator.regParam: reg, estimator.elasticNetParam: mix}
        for reg, mix in points[:: len(points) // TIMED_POINTS + 1]
    ]
    validator = CrossValidator(
        estimator=estimator, estimatorParamMaps=grid, evaluator=Clocked(labelCol="y"), numFolds=FOLDS
    )
    warm(bench.columns)
    start = time.perf_counter()
    validator.fit(bench.assembled("columns").select("features", "y"))
    return time.perf_counter() - start, FOLDS * float(np.median(np.diff(np.reshape(ends, (FOLDS, TIMED_POINTS)))))


def tuning(bench: Bench, small: Bench, rounds: int) -> str:
    """`small` warms Spark up."""
    cross_validator(small)
    timed, a_point = cross_validator(bench)
    scaled = timed + (len(REGS) * len(MIXES) - TIMED_POINTS) * a_point
    tuner = SubsampledElasticNetCV(
        featuresCols=bench.shape.names, labelCol="y", regParams=REGS, elasticNetParams=MIXES, directRead=False
    )
    ours = {
        "ParquetSource": Contender(lambda: tuner.fit(ParquetSource(bench.spark, bench.columns)), bench.columns),
        "columns, directRead off": Contender(lambda: tuner.fit(bench.frame("columns")), bench.columns),
    }
    lines = [[name, f"{t.seconds:.1f}", f"{scaled / t.seconds:.0f}x"] for name, t in take_turns(ours, rounds).items()]
    return (
        f"126 penalties x 5 folds. CrossValidator took {timed:.0f} s for {TIMED_POINTS} points and {a_point:.1f} s for "
        f"each after the first, which scales to {scaled:.0f} s.\n\n"
        + markdown(["tuning", "seconds", "against it"], lines)
    )
