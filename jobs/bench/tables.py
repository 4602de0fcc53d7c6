"""The benchmark's tables: the paper's case 1 at any shape, as Snappy Parquet in files of about 120 MB."""

from __future__ import annotations

import json
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.ml.linalg import VectorUDT
from pyspark.sql.types import DoubleType, StructType

from jobs import Array
from spark_enet.datasets import PARTITION_BYTES, feature_names, simulate


@dataclass(frozen=True)
class Shape:
    rows: int
    width: int

    @classmethod
    def parse(cls, text: str) -> Shape:
        rows, width = text.split("x")
        return cls(int(rows), int(width))

    def __str__(self) -> str:
        return f"{self.rows}x{self.width}"

    @property
    def names(self) -> list[str]:
        return feature_names(self.width)


def as_columns(x: Array, y: Array) -> pa.Table:
    return pa.table([*np.ascontiguousarray(x.T), y], names=[*feature_names(x.shape[1]), "y"])


def _as_vectors(x: Array, y: Array) -> pa.Table:
    """As Spark stores dense vectors, with the schema that tells it so."""
    rows, width = x.shape
    doubles, integers = (pa.list_(pa.field("element", kind, nullable=False)) for kind in (pa.float64(), pa.int32()))
    values = pa.ListArray.from_arrays(np.arange(rows + 1, dtype=np.int32) * width, x.ravel(), type=doubles)
    parts = [pa.array(np.ones(rows, np.int8)), pa.nulls(rows, pa.int32()), pa.nulls(rows, integers), values]
    names = ("type", "size", "indices", "values")
    fields = [pa.field(name, part.type, nullable=name != "type") for name, part in zip(names, parts, strict=True)]
    declared = {"ml_attr": {"num_attrs": width}}
    schema = StructType().add("features", VectorUDT(), metadata=declared).add("y", DoubleType())
    metadata = {"org.apache.spark.sql.parquet.row.metadata": json.dumps(schema.jsonValue())}
    return pa.table({"features": pa.StructArray.from_arrays(parts, fields=fields), "y": y}, metadata=metadata)


def table(folder: Path, shape: Shape, layout: str = "columns") -> Path:
    """Generated if it is not there. Both layouts hold the same rows."""
    path = folder / f"{shape}-{layout}"
    files = 2 * (1 + 8 * shape.rows * (shape.width + 1) // (2 * PARTITION_BYTES))

    def write(number: int) -> None:
        x, y = simulate(1, len(range(number, shape.rows, files)), np.random.default_rng(number), shape.width)
        rows = as_columns(x, y) if layout == "columns" else _as_vectors(x, y)
        # Spark's writer, too, gives up on a dictionary for values that do not repeat.
        pq.write_table(rows, path / f"part-{number:05d}.parquet", use_dictionary=False, row_group_size=len(y))

    if not (path / "_SUCCESS").exists():
        path.mkdir(parents=True, exist_ok=True)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(write, range(files)))
        (path / "_SUCCESS").touch()
    return path


def repeated(path: Path, times: int) -> Path:
    """The same files `times` over, as hard links, so that a long table still fits in the page cache."""
    longer = path.with_name(f"{path.name}-times{times}")
    longer.mkdir(exist_ok=True)
    for copy in range(times):
        for file in path.glob("part-*"):
            if not (link := longer / f"part-{copy}-{file.name}").exists():
                os.link(file, link)
    return longer


def as_delta(path: Path) -> Path:
    """The same files, as hard links, with a Delta log."""
    from deltalake import convert_to_deltalake

    delta = path.with_name(f"{path.name}-delta")
    if not (delta / "_delta_log").exists():
        delta.mkdir(exist_ok=True)
        for file in path.glob("part-*"):
            os.link(file, delta / file.name)
        convert_to_deltalake(delta)
    return delta


def warm(path: Path) -> None:
    """Put the files in the page cache, so that no contender pays for the disk."""
    buffer = bytearray(8 << 20)
    for file in path.glob("part-*"):
        with file.open("rb", buffering=0) as stream:
            while stream.readinto(buffer):
                pass
