"""The columns of a DataFrame that a fit needs, packed into one array a row; and what Spark's plan for them shows."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property
from itertools import dropwhile

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_enet import sql
from spark_enet.runtime.private import plan_nodes
from spark_enet.runtime.session import persisted
from spark_enet.sources.columns import schema
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.spark.partitions import Partitions, partitions

_ROW_BY_ROW = re.compile(r"== Physical Plan|(AdaptiveSparkPlan|Project|Filter|Sample|Generate|ColumnarToRow)\b")
_STORED = re.compile(r"(FileScan|InMemoryTableScan|Scan In-memory|Range|LocalTableScan)\b")
_PARSED = re.compile(r"FileScan (csv|json|xml|text)\b")
_KEEPS_PARTITIONS = re.compile(r"Sort \[.*\], false|(Union|\w*EvalPython)\b")
_LEAF = re.compile(rf"{_STORED.pattern}|(BatchScan|Scan)\b")
# A plan's text may be cut short, and hide such a step.
_BY_POSITION = re.compile(r"^Sample |\b(randn?|monotonically_increasing_id|spark_partition_id)\(|\d+ more ", re.I)
_PYTHON = re.compile(r"!?\w*(Python|Pandas|Arrow)|.*\.\.\. \d+ more characters")  # a plan's text may be cut short


def draws_by_shuffled_position(frame: DataFrame) -> bool:
    """Whether the plan may draw random numbers above a shuffle or a join. The frame must be one of our own.

    A row's number follows from its place in its partition. There, that changes with a cache, and with the columns read.
    """
    nodes = plan_nodes(frame)
    below = [node for node in nodes if not (_ROW_BY_ROW.match(node) or _KEEPS_PARTITIONS.match(node))]
    if not any(node.startswith("Union") for node in nodes):
        below = below[:1]  # what follows a cache is its own plan, which is not run again
    is_stored = all(map(_LEAF.match, below))
    return not nodes or (not is_stored and any(map(_BY_POSITION.search, nodes)))


class PackedFrame:
    """`kind` is that of the features: NUMBER for plain columns. Spark plans it once, when it is first needed."""

    def __init__(self, frame: DataFrame, roles: Roles, kind: str) -> None:
        self.frame, self.roles, self.kind = frame, roles, kind
        self.partitions: Partitions | None = None
        self.tasks: int | None = None  # of a whole scan, once that is known

    @cached_property
    def rows(self) -> DataFrame:
        return self.pack(self.frame)

    @cached_property
    def _nodes(self) -> list[str]:
        return plan_nodes(self.rows)

    @property
    def calls_python(self) -> bool:
        """Whether the plan may hand batches of rows to a function of the user's."""
        return not self._nodes or any(map(_PYTHON.match, self._nodes))

    @property
    def can_prune_columns(self) -> bool:
        """Whether fewer columns are sure to give the same rows.

        A shuffle orders its rows by the columns that it carries, and a sample or limit above it depends on that.
        """
        return bool(_STORED.match(next(dropwhile(_ROW_BY_ROW.match, self._nodes), "")))

    @contextmanager
    def parsed_once(self) -> Iterator[None]:
        """Meanwhile, rows that come straight from text files are cached. Spark's own iterative solvers cache theirs.

        A cached shuffle has other partitions than an uncached one, and a split above it would draw other rows.
        """
        below = [node for node in self._nodes if not (_ROW_BY_ROW.match(node) or node.startswith("Sort "))]
        is_parsed = len(below) == 1 and _PARSED.match(below[0])
        if is_parsed:
            self.rows, self.partitions = self.pack(self.frame), None  # to be planned again, with the cache
        with persisted(self.rows) if is_parsed else nullcontext():
            yield

    def find_partitions(self) -> Partitions:
        if self.partitions is None:
            self.partitions = partitions(self.frame, self.pack, self.rows, keep_numbers=self.roles.hashes_folds)
            if not self.partitions.are_files:
                self.tasks = self.partitions.parts.tasks
        return self.partitions

    def pack(self, frame: DataFrame) -> DataFrame:
        """A column `values` of doubles. For vectors and arrays the scalars come before it, and for plain columns the
        bytes of the categories come after it.
        """
        roles = self.roles
        scalars = [sql.SPARK.as_double(sql.name(column)) for column in roles.scalars]
        if self.kind == schema.NUMBER:
            numbers = ", ".join([*(sql.SPARK.as_double(sql.name(column)) for column in roles.numbers), *scalars])
            texts = (sql.SPARK.as_text(sql.name(column)) for column in roles.categories)
            levels = (f"CAST({text} AS BINARY) AS level{at}" for at, text in enumerate(texts))  # it may not be UTF-8
            return frame.selectExpr(f"array({numbers}) AS values", *levels)
        named = [F.expr(scalar).alias(f"scalar{index}") for index, scalar in enumerate(scalars)]
        column = F.col(sql.name(roles.features[0]))
        if self.kind == schema.ARRAY:
            return frame.select(*named, column.cast("array<double>").alias("values"))
        # Spark's Arrow writer is slow on a second, mostly null array, so sparse indices ride behind the values.
        vector = F.unwrap_udt(column)
        size, stored = vector["size"], vector["values"]
        entries = F.when(size.isNull(), stored).otherwise(F.concat(stored, vector["indices"].cast("array<double>")))
        return frame.select(*named, F.coalesce(size, F.lit(-1)).alias("size"), entries.alias("values"))
