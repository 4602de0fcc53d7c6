"""The benchmark's comparisons of fitting and predicting. Each gives tables and sentences."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from pyspark.ml.feature import VectorAssembler
from pyspark.ml.regression import LinearRegression
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

import spark_enet
from jobs.bench.contenders import PARAMS, Bench, Estimate, excesses
from jobs.bench.inputs import Input
from jobs.bench.tables import table
from jobs.bench.timing import Contender, Timing, Waker, take_turns
from jobs.paper.repeats import markdown

SOLVERS = ("normal", "l-bfgs")
METHODS = ("auto", "posp")  # for least squares, the first is "exact"


def faster_solver(bench: Bench) -> tuple[str, str]:
    """Spark's solvers are tried once on stored vectors, which also warms them up."""
    vectors = table(bench.columns.parent, bench.shape, "vectors")
    tried = take_turns({s: Contender(partial(bench.spark_fit, "vectors", s), vectors) for s in SOLVERS}, 1)
    times = ", ".join(f"{name} {timing.seconds:.0f} s" for name, timing in tried.items())
    return min(tried, key=lambda name: tried[name].seconds), times


def fits(
    bench: Bench, small: Bench, inputs: list[Input], rounds: int, solver: str, *, one_machine: bool
) -> Iterator[str]:
    def peer(given: Input) -> Estimate:
        return Estimate.of(LinearRegression(**PARAMS, solver=solver).fit(given.peer()))

    def ours(given: Input, method: str, **params: Any) -> Estimate:
        return Estimate.of(bench.fit(given, method, **params))

    wake = Waker(partial(small.ours, "columns", method="exact"), partial(bench.ours, "parquet"))
    contenders: dict[str, Contender] = {}
    rows: dict[str, Path] = {}
    for given in inputs:
        runs = {
            f"{given.name}, {method}": Contender(partial(ours, given, method), given.reads, wake) for method in METHODS
        }
        runs = {f"{given.peer_name}, Spark": Contender(partial(peer, given), given.reads), **runs}
        contenders |= runs
        rows |= dict.fromkeys(runs, given.rows)
        if given.name == "ParquetSource":
            rows[name := f"{given.name}, refinePasses=3"] = given.rows
            contenders[name] = Contender(partial(ours, given, "posp", refinePasses=3), given.reads, wake)
    for library in ("scikit-learn", "glum") if one_machine else ():
        contenders[library], rows[library] = (
            Contender(partial(bench.one_machine, library), bench.columns),
            bench.columns,
        )
    contenders["bare pyarrow read"] = Contender(bench.bare_read, bench.columns)
    timings = take_turns(contenders, rounds)
    yield markdown(
        ["input", "Spark", "LinearRegression", "SubsampledElasticNet", "sampled / exact"],
        [_line(given, timings) for given in inputs],
    )

    excess: dict[str, float] = {}
    for path in set(rows.values()):
        names = [name for name in rows if rows[name] == path]
        objectives = bench.objectives([timings[name].result for name in names], path)
        excess |= excesses(dict(zip(names, objectives, strict=True)))
    lines = []
    for name, timing in timings.items():
        found = timing.result
        profile = ", ".join(f"{stage} {s:.1f}" for stage, s in (found.stages if found else {}).items() if s >= 0.05)
        passes = f"{found.passes:.2f}" if found and found.passes else ""
        lines.append([name, f"{timing.seconds:.1f}", f"{excess[name]:.0e}" if found else "", passes, profile])
    yield markdown(["fit", "seconds", "excess objective", "passes", "last run's stages, seconds"], lines)


def _line(given: Input, timings: dict[str, Timing]) -> list[str]:
    peer = timings[f"{given.peer_name}, Spark"]
    exact, sampled = ours = [timings[f"{given.name}, {method}"] for method in METHODS]
    cells = [timing.against(peer) for timing in ours]
    return [given.name, f"{peer.seconds:.1f}", *cells, f"{exact.ratio_to(sampled):.2f}"]


def transform(bench: Bench, rounds: int) -> str:
    def total(predictions: DataFrame) -> Any:
        return predictions.groupBy().sum("prediction").first()

    ours = bench.ours("parquet", method="exact")
    peer = ours.toSpark()
    timings = take_turns(
        {
            "Spark's transform": Contender(lambda: total(peer.transform(bench.assembled("columns"))), bench.columns),
            "our transform": Contender(lambda: total(ours.transform(bench.frame("columns"))), bench.columns),
        },
        rounds,
    )
    theirs, mine = timings.values()
    return f"transform: {mine.seconds:.1f} s, {mine.ratio_to(theirs):.1f}x Spark's model with its assembler."


def check(bench: Bench) -> str:
    """What a DataFrame that must go through Spark has first lost to the look at its plan."""
    last, lines = bench.shape.names[-1], []
    table = bench.frame("columns")
    frames = {
        "a computed column": table.withColumn(last, F.sin(last)),
        "a filter on a computed column": table.where("sin(y) > 0"),
        "a limit": table.limit(1000),
    }
    for name, frame in frames.items():
        vectors = VectorAssembler(inputCols=bench.shape.names, outputCol="features").transform(frame)
        summary = spark_enet.LinearRegression(**PARAMS).fit(vectors).summary
        lines.append([name, summary.reader, f"{summary.stageSeconds['plan']:.2f}"])
    return markdown(["under the assembler", "reader", "seconds to read the plan"], lines)
