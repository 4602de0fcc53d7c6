"""Logistic and Poisson regression: against Spark's on the scripts, and against glum on real claims."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyspark.ml import classification, regression
from pyspark.sql import DataFrame, SparkSession

import spark_enet
from jobs.bench import scripts
from jobs.bench.scaling import peaks
from jobs.bench.tables import repeated
from jobs.bench.timing import Contender, Waker, take_turns
from jobs.paper import data
from jobs.paper.repeats import markdown

# By family: Spark's class, ours, and their params.
DROP_INS: dict[str, tuple[Any, Any, dict[str, Any]]] = {
    "binomial": (classification.LogisticRegression, spark_enet.LogisticRegression, {"elasticNetParam": 0.5}),
    "poisson": (regression.GeneralizedLinearRegression, spark_enet.GeneralizedLinearRegression, {"family": "poisson"}),
}
PARAMS: dict[str, Any] = {"labelCol": "y", "regParam": 0.001}
SCRIPTS = ("split, assembler", "split, indexer, encoder, assembler", "broadcast join, indexer, encoder, assembler")
CLAIM_NUMBERS = ["VehPower", "VehAge", "DrivAge", "BonusMalus", "Density"]
CLAIM_LEVELS = ["Area", "VehBrand", "VehGas", "Region"]
CLAIM_PENALTY = 1e-4


def _fit(kind: Any, params: dict[str, Any], frame: DataFrame) -> Any:
    """On a frame of its own, since Spark keeps a frame's broadcasts and shuffles."""
    return kind(**PARAMS, **params).fit(frame.alias("timed"))


def _standard_errors_apart(family: str, frame: DataFrame, *models: Any) -> list[str]:
    """Each model's largest distance from Newton's method on every row. A fit with no L1 gives the standard errors."""
    _, ours, params = DROP_INS[family]
    full = _fit(ours, {**params, "method": "exact", "tol": 1e-9}, frame).coefficients.toArray()
    ridge = {name: value for name, value in params.items() if name != "elasticNetParam"}
    errors = _fit(ours, ridge, frame).summary.coefficientStandardErrors[:-1]
    return [f"{np.nanmax(np.abs(model.coefficients.toArray() - full) / errors):.0e}" for model in models]


def _compared(family: str, frames: dict[str, DataFrame], path: Path, rounds: int, wake: Waker) -> Iterator[list[str]]:
    sparks, ours, params = DROP_INS[family]
    for name, frame in frames.items():
        contenders = {
            f"{name}, Spark": Contender(partial(_fit, sparks, params, frame), path),
            f"{name}, ours": Contender(partial(_fit, ours, params, frame), path, wake),
        }
        peer, timing = take_turns(contenders, rounds).values()
        passes, apart = (
            timing.result.summary.numPasses,
            _standard_errors_apart(family, frame, timing.result, peer.result),
        )
        yield [family, name, f"{peer.seconds:.1f}", timing.against(peer), f"{passes:.2f}", *apart]


def _small_and_cached(spark: SparkSession, folder: Path, rows: int, family: str) -> dict[str, DataFrame]:
    """A cache of what Spark has computed cannot be read directly, so this is where we gain least."""
    frames = {}
    for count in (rows // 1000, rows // 100, rows // 10):
        script = scripts.scripts(spark, scripts.table(folder, count, family))
        frames[f"{count:,} rows, split and encoder"] = script[SCRIPTS[1]]
        frames[f"{count:,} rows, join and encoder, cached"] = script[SCRIPTS[2]].select("features", "y").cache()
    for frame in frames.values():
        frame.count()
    return frames


def drop_ins(spark: SparkSession, folder: Path, rows: int, rounds: int) -> str:
    lines: list[list[str]] = []
    for family, (*kinds, params) in DROP_INS.items():
        small, path = _small_and_cached(spark, folder, rows, family), scripts.table(folder, rows, family)
        warm_ups = [partial(_fit, kind, params, frame) for kind in kinds for frame in list(small.values())[-2:]]
        for run in warm_ups:  # so that the JVM compiles every side's code
            run()
        frames = {name: frame for name, frame in scripts.scripts(spark, path).items() if name in SCRIPTS}
        lines += _compared(family, {**frames, **small}, path, rounds, Waker(*warm_ups[-2:]))
        spark.catalog.clearCache()
    header = ["family", "filter, fillna, then", "Spark", "ours", "passes", "standard errors off: ours", "Spark's"]
    return markdown(header, lines)


def _by_glum(path: Path) -> Any:
    from glum import GeneralizedLinearRegressor

    claims = pd.read_parquet(
        path, columns=[*CLAIM_NUMBERS, *CLAIM_LEVELS, "ClaimNb", "Exposure"], read_dictionary=CLAIM_LEVELS
    )
    solver = GeneralizedLinearRegressor(family="poisson", alpha=CLAIM_PENALTY, l1_ratio=0.5)
    return solver.fit(claims[CLAIM_NUMBERS + CLAIM_LEVELS], claims["ClaimNb"], offset=np.log(claims["Exposure"]))


def _by_us(spark: SparkSession, path: Path) -> Any:
    estimator = spark_enet.SubsampledElasticNet(
        featuresCols=CLAIM_NUMBERS + CLAIM_LEVELS,
        categoricalCols=CLAIM_LEVELS,
        labelCol="ClaimNb",
        exposureCol="Exposure",
        family="poisson",
        regParam=CLAIM_PENALTY,
        elasticNetParam=0.5,
        standardization=False,
        method="auto",
    )
    return estimator.fit(spark.read.parquet(str(path)))


def claims(spark: SparkSession, folder: Path, copies: int, rounds: int) -> str:
    """C. Dutang and A. Charpentier's freMTPL2freq, so many times over. Both sides read the files in their time."""
    if (file := data.data_file("freMTPL2freq.parquet")) is None:
        return f"The claims were not run: set {data.DATA_VARIABLE} to the folder that holds freMTPL2freq.parquet."
    (once := folder / "claims").mkdir(parents=True, exist_ok=True)
    table = pd.read_parquet(file).astype(dict.fromkeys(CLAIM_LEVELS, str))
    table.to_parquet(once / "part-0.parquet", row_group_size=100_000)
    path, longer = repeated(once, copies), repeated(once, 4 * copies)
    runs: dict[str, Callable[[], Any]] = {"glum": partial(_by_glum, path), "ours": partial(_by_us, spark, path)}
    wake = Waker(partial(_by_us, spark, once))
    peer, ours = take_turns({name: Contender(run, path, wake) for name, run in runs.items()}, rounds).values()
    apart = np.abs(
        ours.result.toLocal().predict(table)
        / peer.result.predict(
            table[CLAIM_NUMBERS + CLAIM_LEVELS].astype(dict.fromkeys(CLAIM_LEVELS, "category")),
            offset=np.log(table["Exposure"]),
        )
        - 1
    ).max()
    grown = [peaks(partial(_by_us, spark, each)).driver for each in (path, longer)]
    return (
        f"A Poisson elastic net on {ours.result.summary.numInstances:,} policies: glum {peer.seconds:.1f} s; ours "
        f"{ours.against(peer)} in {ours.result.summary.numPasses:.2f} passes. Predictions differ by {apart:.0e} "
        f"at most, relatively. The driver's Python grew by {grown[0]:.0f} MB, and by {grown[1]:.0f} MB on four times "
        "the rows."
    )
