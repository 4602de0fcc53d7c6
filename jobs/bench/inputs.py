"""The forms in which users bring a table. Each is built inside the timed call, as their program would build it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from pyspark.ml.feature import VectorAssembler
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from jobs.bench.tables import Shape, as_delta, table
from spark_enet import DeltaSource, ParquetSource

ON_EVERY_SHAPE = ("assembler", "columns", "files", "delta")
INPUTS = (*ON_EVERY_SHAPE, "indirect", "vectors", "split", "cached", "written")


@dataclass(frozen=True)
class Input:
    """`peer` is the same rows as Spark's estimator must get them, under the name `peer_name`.

    `reads` is the folder that both read, and `rows` holds the rows that they fit, as columns.
    """

    name: str
    data: Callable[[], Any]
    peer_name: str
    peer: Callable[[], DataFrame]
    reads: Path
    rows: Path
    plain: bool = False  # the features are columns
    direct: bool = True


def assembled(spark: SparkSession, shape: Shape, path: Path) -> DataFrame:
    return VectorAssembler(inputCols=shape.names, outputCol="features").transform(spark.read.parquet(str(path)))


def _saved(frame: DataFrame, path: Path) -> Path:
    if not (path / "_SUCCESS").exists():
        frame.write.mode("overwrite").parquet(str(path))
    return path


def _as_users_have_it(frame: DataFrame, shape: Shape) -> DataFrame:
    """In turn: integers, floats, amounts of two decimals, flags and doubles. Spark gives the repeats a dictionary."""
    kinds = ["CAST({} * 10 AS INT)", "CAST({} AS FLOAT)", "round({}, 2)", "CAST({} > 1 AS TINYINT)", "{}"]
    features = (F.expr(kinds[j % len(kinds)].format(name)).alias(name) for j, name in enumerate(shape.names))
    return frame.select(*features, "y")


@contextmanager
def inputs(spark: SparkSession, folder: Path, shape: Shape, kinds: list[str]) -> Iterator[list[Input]]:
    columns = table(folder, shape)
    base, found = partial(assembled, spark, shape, columns), []

    def add(name: str, data: Callable[[], DataFrame], reads: Path = columns, rows: Path = columns) -> None:
        found.append(Input(name, data, name, data, reads, rows))

    def add_plain(name: str, data: Callable[[], Any], peer_name: str = "assembler", path: Path = columns) -> None:
        found.append(Input(name, data, peer_name, partial(assembled, spark, shape, path), path, path, plain=True))

    def split() -> DataFrame:
        return base().randomSplit([0.8, 0.2], seed=1)[0]

    if "assembler" in kinds:
        add("assembler", base)
    if "indirect" in kinds:
        found.append(Input("assembler, directRead off", base, "assembler", base, columns, columns, direct=False))
    if "columns" in kinds:
        add_plain("columns, directRead off", partial(spark.read.parquet, str(columns)))
        found[-1] = replace(found[-1], direct=False)
    if "files" in kinds:
        add_plain("ParquetSource", partial(ParquetSource, spark, columns))
    if "delta" in kinds:
        add_plain("DeltaSource", partial(DeltaSource, spark, as_delta(columns)))
    if "vectors" in kinds:
        vectors = table(folder, shape, "vectors")
        add("stored vectors", partial(spark.read.parquet, str(vectors)), reads=vectors)
    if "split" in kinds:
        add("assembler and randomSplit", split, rows=_saved(split().drop("features"), folder / f"{shape}-split"))
    if "written" in kinds:
        written = _saved(_as_users_have_it(spark.read.parquet(str(columns)), shape), folder / f"{shape}-written")
        add(name := "Spark's table, assembler", partial(assembled, spark, shape, written), written, written)
        add_plain("Spark's table, ParquetSource", partial(ParquetSource, spark, written), name, written)
    cached = base().select("features", "y")
    if "cached" in kinds:
        cached.cache().count()
        add("cached vectors", lambda: cached)
    try:
        yield found
    finally:
        cached.unpersist()
