"""Tables of a few numbers and many categories, against Spark's StringIndexer, OneHotEncoder and LinearRegression."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import OneHotEncoder, StringIndexer, VectorAssembler
from pyspark.ml.regression import LinearRegression
from pyspark.sql import DataFrame, SparkSession
from scipy import sparse

import spark_enet
from jobs import Array
from jobs.bench.contenders import PARAMS, excesses
from jobs.bench.scaling import peaks
from jobs.bench.suites import SOLVERS
from jobs.bench.tables import Shape
from jobs.bench.timing import Contender, Waker, take_turns
from jobs.paper.repeats import markdown
from spark_enet import ParquetSource, SubsampledElasticNet

NUMBERS = [f"x{j}" for j in range(1, 11)]
SHARES = {"product": 0.8, "postcode": 0.18, "store": 0.02}  # of the levels
FILE_ROWS = 250_000
MOST_FOR_NORMAL = 4096  # features, for Spark's one-scan solver
WEAK: dict[str, Any] = {**PARAMS, "regParam": 0.001}  # which keeps most levels in the model
OURS: dict[str, Any] = {**WEAK, "featuresCols": [*NUMBERS, *SHARES], "categoricalCols": list(SHARES)}


def table(folder: Path, shape: Shape) -> Path:
    """The shape's width is the number of levels. The k-th of a column has a share in proportion to 1 / k."""
    path = folder / f"{shape}-levels"
    if (path / "_SUCCESS").exists():
        return path
    path.mkdir(parents=True, exist_ok=True)
    for number, start in enumerate(range(0, shape.rows, FILE_ROWS)):
        rng, rows = np.random.default_rng(number), min(FILE_ROWS, shape.rows - start)
        x = rng.standard_normal((len(NUMBERS), rows)) * np.arange(1, 11)[:, None] + 10 * np.arange(10)[:, None]
        y, texts = (1 / np.arange(1, 11)) @ x + 3 * rng.standard_normal(rows), {}
        for name, share in SHARES.items():
            ranks = np.arange(1, max(round(share * shape.width), 2) + 1)
            codes = rng.choice(len(ranks), rows, p=1 / ranks / np.sum(1 / ranks))
            y += np.random.default_rng(len(name)).standard_normal(len(ranks))[codes]
            texts[name] = pa.array([f"{name}-{rank}" for rank in ranks]).take(codes)
        pq.write_table(
            pa.table({**dict(zip(NUMBERS, x, strict=True)), **texts, "y": y}), path / f"part-{number:05d}.parquet"
        )
    (path / "_SUCCESS").touch()
    return path


def _encoder() -> Pipeline:
    """Every level is kept, so that both minimise one objective."""
    indices, vectors = ([f"{name}_{kind}" for name in SHARES] for kind in ("index", "vector"))
    indexer = StringIndexer(inputCols=list(SHARES), outputCols=indices)
    encoder = OneHotEncoder(inputCols=indices, outputCols=vectors, dropLast=False)
    return Pipeline(stages=[indexer, encoder, VectorAssembler(inputCols=NUMBERS + vectors, outputCol="features")])


@dataclass
class Design:
    """The table as one sparse matrix, by pyarrow and scipy alone."""

    x: Any
    y: Array
    names: list[str]

    @classmethod
    def read(cls, path: Path) -> Design:
        rows = pq.read_table(path).combine_chunks()
        parts, names = [sparse.csc_matrix(np.column_stack([rows[name] for name in NUMBERS]))], list(NUMBERS)
        for name in SHARES:
            coded = rows[name].chunk(0).dictionary_encode()
            parts.append(
                sparse.csr_matrix((np.ones(len(rows)), coded.indices.to_numpy(), np.arange(len(rows) + 1))).tocsc()
            )
            names += [f"{name}={level}" for level in coded.dictionary.to_pylist()]
        return cls(sparse.hstack(parts, format="csc"), rows["y"].to_numpy(), names)

    @property
    def sd(self) -> Array:
        return np.sqrt(np.ravel(self.x.power(2).mean(axis=0)) - np.ravel(self.x.mean(axis=0)) ** 2)

    def objective(self, effects: dict[str, float], intercept: float) -> float:
        beta, mix = np.array([effects[name] for name in self.names]), WEAK["elasticNetParam"]
        sizes = beta * self.sd
        penalty = mix * np.abs(sizes).sum() + (1 - mix) / self.y.std() * (sizes @ sizes) / 2
        return float(np.mean((self.y - self.x @ beta - intercept) ** 2) / 2 + WEAK["regParam"] * penalty)


def _by_glum(path: Path) -> tuple[dict[str, float], float]:
    """From pandas categories, which is its quickest input."""
    from glum import GeneralizedLinearRegressor

    frame = pq.read_table(path, read_dictionary=list(SHARES)).to_pandas()
    y, mix = frame.pop("y"), WEAK["elasticNetParam"]
    shares = np.concatenate([frame[name].value_counts(sort=False, normalize=True) for name in SHARES])
    sd = np.append(frame[NUMBERS].std(ddof=0), np.sqrt(shares * (1 - shares)))
    options = {"alpha": WEAK["regParam"], "l1_ratio": mix, "P1": sd, "P2": sd**2 / y.std(ddof=0)}
    found = GeneralizedLinearRegressor(family="normal", categorical_format="{name}={category}", **options).fit(frame, y)
    return dict(zip(found.feature_names_, found.coef_, strict=True)), found.intercept_


def levels(spark: SparkSession, folder: Path, shape: Shape, rounds: int, *, one_machine: bool) -> Iterator[str]:
    path, stored = table(folder, shape), folder / f"{shape}-one-hot"
    frame = partial(spark.read.parquet, str(path))
    encoder: Any = _encoder().fit(frame())
    names = [
        *NUMBERS,
        *(f"{c}={level}" for c, found in zip(SHARES, encoder.stages[0].labelsArray, strict=True) for level in found),
    ]
    encoder.transform(frame()).select("features", "y").write.mode("overwrite").parquet(str(stored))
    vectors = partial(spark.read.parquet, str(stored))

    def alone(solver: str) -> Any:
        return LinearRegression(**WEAK, solver=solver).fit(vectors())

    solvers = SOLVERS if len(names) <= MOST_FOR_NORMAL else SOLVERS[1:]
    tried = (
        take_turns({name: Contender(partial(alone, name), stored) for name in solvers}, 1) if len(solvers) > 1 else {}
    )
    solver = min(tried, key=lambda name: tried[name].seconds, default=solvers[0])

    def ours(kind: Any, data: Any, params: dict[str, Any]) -> Any:
        return kind(**params).fit(data())

    wake = Waker(
        partial(ours, SubsampledElasticNet, partial(ParquetSource, spark, path), OURS),
        partial(ours, SubsampledElasticNet, lambda: frame().sample(0.1, 0), OURS),
    )
    whole = Pipeline(stages=[*_encoder().getStages(), LinearRegression(**WEAK, solver=solver)])
    runs = {"Spark's pipeline": Contender(lambda: whole.fit(frame()).stages[-1], path)}
    runs["Spark's fit"] = Contender(partial(alone, solver), stored)
    inputs = {
        "ParquetSource": (partial(ParquetSource, spark, path), OURS, path, "Spark's pipeline"),
        "DataFrame through Spark": (frame, {**OURS, "directRead": False}, path, "Spark's pipeline"),
        "one-hot vectors": (vectors, WEAK, stored, "Spark's fit"),
        "one-hot vectors through Spark": (vectors, {**WEAK, "directRead": False}, stored, "Spark's fit"),
    }
    kinds = (spark_enet.LinearRegression, SubsampledElasticNet)
    for name, (data, params, reads, _) in inputs.items():
        runs |= {
            f"{name}, {kind.__name__}": Contender(partial(ours, kind, data, params), reads, wake) for kind in kinds
        }
    if one_machine and len(names) <= MOST_FOR_NORMAL:  # its Hessian is dense
        runs["glum"] = Contender(partial(_by_glum, path), path)
    timings, design = take_turns(runs, rounds), Design.read(path)

    def objective(name: str) -> float:
        if isinstance(found := timings[name].result, tuple):
            return design.objective(*found)
        own = found.featureNames if name.startswith(("ParquetSource", "DataFrame")) else names
        return design.objective(dict(zip(own, found.coefficients.toArray(), strict=True)), found.intercept)

    excess, lines = excesses({name: objective(name) for name in timings}), []
    for name, timing in timings.items():
        peer = inputs.get(name.partition(",")[0], (None,) * 3 + ("Spark's pipeline",))[3]
        ratio = "" if name.startswith("Spark") else f"{timing.ratio_to(timings[peer]):.1f}x"
        lines.append([name, f"{timing.seconds:.1f}", ratio, f"{excess[name]:.0e}"])
    yield f"Spark's solver: {solver}. Median of {rounds}."
    yield markdown(["fit", "seconds", "against Spark", "excess objective"], lines)

    def total(model: Any) -> Any:
        predictions: DataFrame = model.transform(frame())
        return predictions.groupBy().sum("prediction").first()

    models = (
        PipelineModel([*encoder.stages, timings["Spark's fit"].result]),
        timings["ParquetSource, LinearRegression"].result,
    )
    theirs, mine = take_turns(
        {type(each).__name__: Contender(partial(total, each), path) for each in models}, max(rounds, 2)
    ).values()
    yield f"transform: {mine.seconds:.1f} s, {mine.ratio_to(theirs):.1f}x Spark's pipeline."


def memory(spark: SparkSession, folder: Path, shape: Shape) -> str:
    """The longer table has rows of its own, since copies would bring no new pairs of levels."""
    lines, estimator = [], spark_enet.LinearRegression(**OURS)
    for each in (shape, Shape(10 * shape.rows, shape.width)):
        found = peaks(partial(estimator.fit, ParquetSource(spark, table(folder, each))))
        lines.append([f"{each.rows:,} rows, {each.width:,} levels", f"{found.driver:.0f}", f"{found.worker:.0f}"])
    return markdown(["memory", "growth of the driver's Python, MB", "largest Python worker so far, MB"], lines)
