"""The paper's cases as a DataFrame, generated on the executors."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import DoubleType, StructField, StructType

from spark_enet.core.data.blocks import block_rows
from spark_enet.core.streams import stream
from spark_enet.datasets import PARTITION_BYTES, feature_names, simulate, true_coefficients
from spark_enet.sources.spark.shipping import frame_made_by


@dataclass(frozen=True)
class _Generate:
    """The task that makes rows. Each partition has a random stream of its own."""

    case: int
    rows: int
    width: int
    seed: int
    partitions: int

    def __call__(self, task: int, cores: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for partition in [number for batch in batches for number in batch.column(0).to_pylist()]:
            rng, step = stream(self.seed, "simulate", partition), block_rows(self.width)
            rows = len(range(partition, self.rows, self.partitions))
            for start in range(0, rows, step):
                x, y = simulate(self.case, min(step, rows - start), rng, self.width)
                yield pa.record_batch([*np.ascontiguousarray(x.T), y], names=[*feature_names(self.width), "y"])


def simulated_frame(
    spark: SparkSession, case: int, rows: int, *, width: int = 50, seed: int = 0, partitions: int | None = None
) -> DataFrame:
    """Rows of one of the paper's four cases, with the columns x1, x2, ... and y."""
    true_coefficients(case)
    partitions = partitions or 2 * (1 + 8 * rows * (width + 1) // (2 * PARTITION_BYTES))
    schema = StructType([StructField(name, DoubleType()) for name in (*feature_names(width), "y")])
    return frame_made_by(spark, _Generate(case, rows, width, seed, partitions), partitions, schema)
