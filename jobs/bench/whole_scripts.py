"""Scripts timed from `spark.read` to the test metric, with nothing changed but the import."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from pyspark.sql import DataFrame, SparkSession

import spark_enet
from jobs.bench import scripts
from jobs.bench.timing import Contender, Waker, take_turns
from jobs.bench.validators import LIBRARIES, Task
from jobs.paper.repeats import markdown


@dataclass(frozen=True)
class Script:
    """Each has a filter, `fillna`, a split, and a Pipeline with an indexer and an encoder."""

    family: str
    file_format: str = "parquet"
    tunes: bool = False

    def table(self, spark: SparkSession, folder: Path, rows: int) -> Path:
        path = scripts.table(folder, rows, self.family)
        if self.file_format == "parquet":
            return path
        as_text = path.with_name(f"{path.name}-csv")
        if not (as_text / "_SUCCESS").exists():
            spark.read.parquet(str(path)).write.csv(str(as_text), header=True, mode="overwrite")
        return as_text

    def run(self, spark: SparkSession, library: Any, path: Path) -> tuple[float, dict[str, float]]:
        """The test metric, and the seconds of each step."""
        task, seconds = Task(self.family, encodes=True), {}

        def timed(step: str, work: Callable[..., Any], *arguments: Any) -> Any:
            start, result = time.perf_counter(), work(*arguments)
            seconds[step] = time.perf_counter() - start
            return result

        def read() -> DataFrame:
            return spark.read.load(str(path), self.file_format, header=True, inferSchema=True)

        training, test = timed("read", read).where("x2 < 500").fillna(0).randomSplit([0.8, 0.2], seed=1)
        estimator = task.tuner(library) if self.tunes else task.with_stages(task.estimator(library))
        model = timed("fit", estimator.fit, training)
        return timed("evaluate", task.evaluator().evaluate, model.transform(test)), seconds


SCRIPTS = {
    "logistic regression on Parquet": Script("binomial"),
    "least squares on CSV": Script("gaussian", "csv"),
    "logistic regression on CSV": Script("binomial", "csv"),
    "tuned least squares on Parquet": Script("gaussian", tunes=True),
}


def _steps(seconds: dict[str, float]) -> str:
    return ", ".join(f"{step} {taken:.1f}" for step, taken in seconds.items())


def whole_scripts(spark: SparkSession, folder: Path, rows: int, rounds: int) -> str:
    lines = []
    for name, script in SCRIPTS.items():
        path, short = (script.table(spark, folder, count) for count in (rows, min(rows, 30_000)))
        script.run(spark, LIBRARIES["Spark"], short)  # so that the JVM compiles its code
        wake = Waker(partial(script.run, spark, spark_enet, short))
        sparks, ours = take_turns(
            {
                "Spark": Contender(partial(script.run, spark, LIBRARIES["Spark"], path), path),
                "ours": Contender(partial(script.run, spark, spark_enet, path), path, wake),
            },
            rounds,
        ).values()
        (expected, their_steps), (metric, our_steps) = sparks.result, ours.result
        times = [f"{sparks.seconds:.1f}", ours.against(sparks), _steps(their_steps), _steps(our_steps)]
        lines.append([name, *times, f"{abs(metric - expected):.0e}"])
    return markdown(["script", "Spark", "ours", "Spark's steps", "our steps", "metrics differ by"], lines)
