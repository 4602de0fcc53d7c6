"""Scripts as people write them, with nothing changed but the import. Only the fit is timed."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.ml import Pipeline
from pyspark.ml.evaluation import RegressionEvaluator
from pyspark.ml.feature import OneHotEncoder, StandardScaler, StringIndexer, VectorAssembler
from pyspark.ml.regression import LinearRegression
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import spark_enet
from jobs.bench.contenders import PARAMS, excesses
from jobs.bench.scaling import peaks
from jobs.bench.timing import Contender, Timing, Waker, take_turns
from jobs.paper.repeats import markdown

FILES, DAYS_A_FILE = 12, 30
NUMBERS = [f"x{j}" for j in range(30)]
LEVELS = {"region": 12, "store": 200, "product": 40}
ESTIMATORS = {
    "Spark": LinearRegression,
    "LinearRegression": spark_enet.LinearRegression,
    "SubsampledElasticNet": spark_enet.SubsampledElasticNet,
}


def _label(family: str, amounts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """About a fifth of the rows are in the class 1, and a count is about 0.6 on average."""
    if family == "binomial":
        return (amounts > 4).astype(float)
    return rng.poisson(np.exp(0.15 * np.minimum(amounts, 20) - 0.75)).astype(float) if family == "poisson" else amounts


def table(folder: Path, rows: int, family: str = "gaussian") -> Path:
    """In date order: a date, three text columns, the numbers and the label. Prices and the label drift in time."""
    path = folder / (f"{rows}-orders" if family == "gaussian" else f"{rows}-orders-{family}")
    if (path / "_SUCCESS").exists():
        return path
    path.mkdir(parents=True, exist_ok=True)
    for number in range(FILES):
        rng, count = np.random.default_rng(number), len(range(number, rows, FILES))
        days = np.sort(rng.integers(DAYS_A_FILE, size=count)) + DAYS_A_FILE * number
        columns = {"date": pa.array((20_000 + days).astype("i4"), pa.date32())}
        y = 3 * rng.standard_normal(count) + np.sin(days / 58)
        for name, levels in LEVELS.items():
            shares = 1 / np.arange(1, levels + 1)
            codes = rng.choice(levels, count, p=shares / shares.sum())
            columns[name] = pa.array([f"{name}-{level}" for level in range(levels)]).take(codes)
            y += np.random.default_rng(levels).standard_normal(levels)[codes]
        for j, name in enumerate(NUMBERS):  # normals, counts and prices in turn
            normal, counts = rng.standard_normal(count), rng.poisson(3, count)
            values = (normal, counts, np.round(np.exp(3.5 + normal + days / 2000), 2))[j % 3]
            y += values * (1.0, 0.3, 0.01)[j % 3] * (-1) ** j
            columns[name] = pa.array(values, mask=rng.random(count) < 0.05 if j == 3 else None)
        repeating = [name for name in columns if name not in NUMBERS[::3]]
        columns["y"] = _label(family, y, rng)
        pq.write_table(pa.table(columns), path / f"part-{number:05d}.parquet", use_dictionary=repeating)
    (path / "_SUCCESS").touch()
    return path


def cleaned(spark: SparkSession, path: Path) -> DataFrame:
    return spark.read.parquet(str(path)).where("x2 < 500").fillna(0)


def for_training(frame: DataFrame) -> DataFrame:
    return frame.randomSplit([0.8, 0.2], seed=1)[0]


def assembled(frame: DataFrame) -> DataFrame:
    return VectorAssembler(inputCols=NUMBERS, outputCol="features").transform(frame)


def encoding(*more: str, output: str = "features") -> list[Any]:
    """An indexer and an encoder of the text columns, and an assembler of those, the numbers and any more."""
    indices, vectors = ([f"{name}_{kind}" for name in LEVELS] for kind in ("index", "vector"))
    return [
        StringIndexer(inputCols=list(LEVELS), outputCols=indices),
        OneHotEncoder(inputCols=indices, outputCols=vectors),
        VectorAssembler(inputCols=[*NUMBERS, *more, *vectors], outputCol=output),
    ]


def scripts(spark: SparkSession, path: Path) -> dict[str, DataFrame]:
    """Each starts with a filter and `fillna`. The stages are fitted once, to the whole table."""
    clean = cleaned(spark, path)
    encoder = Pipeline(stages=encoding()[:-1]).fit(clean)

    def encoded(frame: DataFrame, *more: str, output: str = "features") -> DataFrame:
        return encoding(*more, output=output)[-1].transform(encoder.transform(frame))

    scaler = StandardScaler(inputCol="unscaled", outputCol="features").fit(encoded(clean, output="unscaled"))
    stores = spark.range(LEVELS["store"]).selectExpr("concat('store-', id) AS store", "sqrt(id) AS rent")
    return {
        "assembler": assembled(clean),
        "assembler, split": for_training(assembled(clean)),
        "split, assembler": assembled(for_training(clean)),
        "split, indexer, encoder, assembler": encoded(for_training(clean)),
        "the same, and a scaler": scaler.transform(encoded(for_training(clean), output="unscaled")),
        "broadcast join, indexer, encoder, assembler": encoded(clean.join(F.broadcast(stores), "store"), "rent"),
    }


def _objective(model: Any, frame: DataFrame, exact: Any) -> float:
    """Spark's own. Its evaluator gives the error, and the summary of our exact fit the standard deviations."""
    error = RegressionEvaluator(labelCol="y", metricName="mse").evaluate(model.transform(frame))
    sizes = model.coefficients.toArray() * np.array(exact.featureStandardDeviations)
    label_sd = exact.rootMeanSquaredError / np.sqrt(1 - exact.r2)
    mix = PARAMS["elasticNetParam"]
    penalty = mix * np.abs(sizes).sum() + (1 - mix) / label_sd * (sizes @ sizes) / 2
    return float(error / 2 + PARAMS["regParam"] * penalty)


def _fit(kind: Any, frame: DataFrame) -> Any:
    """On a frame of its own, since Spark keeps a frame's broadcasts and shuffles."""
    return kind(**PARAMS).fit(frame.alias("timed"))


def fits(spark: SparkSession, folder: Path, rows: int, rounds: int) -> Iterator[str]:
    path = table(folder, rows)
    short = scripts(spark, table(folder, rows // 10))
    for frame, kind in product(short.values(), ESTIMATORS.values()):  # so that the JVM compiles every side's code
        _fit(kind, frame)
    frames, contenders = scripts(spark, path), {}
    wake = Waker(*(partial(_fit, spark_enet.LinearRegression, frame) for frame in list(short.values())[-2:]))
    for (script, frame), (name, kind) in product(frames.items(), ESTIMATORS.items()):
        contenders[f"{script}, {name}"] = Contender(partial(_fit, kind, frame), path, wake)
    timings = take_turns(contenders, rounds)
    lines = [
        [script, *_compared(frame, {name: timings[f"{script}, {name}"] for name in ESTIMATORS})]
        for script, frame in frames.items()
    ]
    yield markdown(["filter, fillna, then", *ESTIMATORS, "reader"], lines)
    yield _passes(spark, path)
    worker = peaks(partial(_fit, spark_enet.LinearRegression, frames["the same, and a scaler"])).worker
    yield f"The largest Python worker so far has taken {worker:.0f} MB."


def _compared(frame: DataFrame, timings: dict[str, Timing]) -> list[str]:
    """For each of the estimators, its seconds, its ratio to Spark's and its excess. Then our reader."""
    sparks = timings["Spark"]
    exact = timings["LinearRegression"].result.summary
    assert exact.numInstances == sparks.result.summary.numInstances
    excess = excesses({name: _objective(timing.result, frame, exact) for name, timing in timings.items()})
    cells = [f"{timing.against(sparks)}; excess {excess[name]:.0e}" for name, timing in timings.items()]
    return [*cells, exact.reader]


def _passes(spark: SparkSession, path: Path) -> str:
    """Of the paper's pipeline."""
    clean = cleaned(spark, path)
    columns = {"featuresCols": [*NUMBERS, *LEVELS], "categoricalCols": list(LEVELS)}
    cases: dict[str, tuple[DataFrame, dict[str, Any]]] = {
        "numbers": (clean, {"featuresCols": NUMBERS}),
        "numbers and categories": (clean, columns),
        "the same, imputed": (spark.read.parquet(str(path)), {**columns, "handleInvalid": "impute"}),
    }
    lines = []
    for name, (frame, params) in cases.items():
        found = [spark_enet.SubsampledElasticNet(**PARAMS, **params, seed=seed).fit(frame).summary for seed in range(3)]
        passes, excess = max(each.numPasses for each in found), max(each.relativeExcessLoss for each in found)
        lines.append([name, f"{passes:.2f}", f"{excess:.0e}"])
    return markdown(["the default sampled fit, in date order", "passes, at most", "estimated excess, at most"], lines)
