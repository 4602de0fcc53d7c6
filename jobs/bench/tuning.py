"""Tuning 126 penalties over 5 folds, against Spark's CrossValidator."""

import time
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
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
POINTS = list(product(REGS, MIXES))
TIMED = POINTS[:: len(POINTS) // TIMED_POINTS + 1]


def cross_validator(bench: Bench) -> tuple[float, float, list[float]]:
    """Seconds for a few points spread over the grid, seconds for each further one, and those points' held-out RMSE.

    A fold's first point also splits and caches the table, so the cost of a point is taken from the others.
    """
    ends = []

    class Clocked(RegressionEvaluator):
        def _evaluate(self, dataset: DataFrame) -> float:
            error = super()._evaluate(dataset)
            ends.append(time.perf_counter())
            return error

    estimator = LinearRegression(labelCol="y", solver="normal")
    grid = [{estimator.regParam: reg, estimator.elasticNetParam: mix} for reg, mix in TIMED]
    validator = CrossValidator(
        estimator=estimator, estimatorParamMaps=grid, evaluator=Clocked(labelCol="y"), numFolds=FOLDS, seed=1
    )
    warm(bench.columns)
    start = time.perf_counter()
    scores = validator.fit(bench.assembled("columns").select("features", "y")).avgMetrics
    a_point = FOLDS * float(np.median(np.diff(np.reshape(ends, (FOLDS, TIMED_POINTS)))))
    return time.perf_counter() - start, a_point, scores


def held_out_rmse(tuned: Any, points: Sequence[tuple[float, float]]) -> np.ndarray:
    """The scores that our tuner gave to these pairs of `regParam` and `elasticNetParam`."""
    curve = tuned.summary.tuning
    tried = zip(curve.reg_params, curve.elastic_net_params, strict=True)
    errors = dict(zip(tried, curve.mean_squared_errors, strict=True))
    return np.sqrt([errors[point] for point in points])


def gap(scores: ArrayLike, sparks: ArrayLike) -> float:
    """The largest share by which a score differs from Spark's: max |score / Spark's - 1|."""
    return float(np.abs(np.divide(scores, sparks) - 1).max())


def tuning(bench: Bench, small: Bench, rounds: int) -> str:
    """`small` warms Spark up."""
    cross_validator(small)
    timed, a_point, scores = cross_validator(bench)
    scaled = timed + (len(POINTS) - TIMED_POINTS) * a_point
    tuner = SubsampledElasticNetCV(
        featuresCols=bench.shape.names, labelCol="y", regParams=REGS, elasticNetParams=MIXES, directRead=False
    )
    ours = {
        "ParquetSource": Contender(lambda: tuner.fit(ParquetSource(bench.spark, bench.columns)), bench.columns),
        "columns, directRead off": Contender(lambda: tuner.fit(bench.frame("columns")), bench.columns),
    }
    lines = [
        [name, f"{t.seconds:.1f}", f"{scaled / t.seconds:.0f}x", f"{gap(held_out_rmse(t.result, TIMED), scores):.0e}"]
        for name, t in take_turns(ours, rounds).items()
    ]
    return (
        f"126 penalties x 5 folds. CrossValidator took {timed:.0f} s for {TIMED_POINTS} points and {a_point:.1f} s for "
        f"each after the first, which scales to {scaled:.0f} s.\n\n"
        + markdown(["tuning", "seconds", "against it", "its scores differ by"], lines)
    )
