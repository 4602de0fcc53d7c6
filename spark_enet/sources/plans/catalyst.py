"""The JVM's plans and expressions, fetched in bulk: a call for each column would take seconds on a wide table."""

from __future__ import annotations

import json
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from spark_enet.errors import InputError, Unreadable
from spark_enet.runtime.handles import jvm_class
from spark_enet.runtime.private import active_session

MOST_STEPS = 200  # beyond this the check itself takes too long
_APART = uuid.uuid4().hex
_OWN = ("org.apache.spark.sql.catalyst.", "org.apache.spark.sql.execution.")


@contextmanager
def reading_plan(spark: SparkSession) -> Iterator[None]:
    """A Spark whose private parts are not as expected is no fault of the user's."""
    try:
        with active_session(spark):  # filters on partitions are evaluated here, on the driver
            yield
    except InputError:
        raise
    except Exception as error:
        raise Unreadable(f"this Spark's plan could not be read ({type(error).__name__})") from error


def selected(frame: DataFrame, names: Sequence[str]) -> DataFrame:
    """Those columns. SQL text is the quicker for many, but would take a ${...} in a name for a variable."""
    quoted = ["`" + name.replace("`", "``") + "`" for name in names]
    return frame.select(*quoted) if "${" in "".join(names) else frame.selectExpr(*quoted)


def _short(name: str) -> str:
    """A class that is not Spark's own keeps its whole name, and so is on no whitelist."""
    return name.rpartition(".")[2] if name.startswith(_OWN) else name


def class_of(thing: Any) -> str:
    return _short(thing.getClass().getName())


def texts(items: Any) -> list[str]:
    """Of a Scala collection."""
    return items.mkString(_APART).split(_APART) if items.nonEmpty() else []


@dataclass(frozen=True)
class Node:
    """An expression as its JSON has it. What that leaves out must be asked of the JVM's own object, `jvm`."""

    name: str
    fields: Mapping[str, Any]
    children: list[Node]
    _root: Any
    _position: int

    @property
    def jvm(self) -> Any:
        return self._root.p(self._position)

    @property
    def number(self) -> int:
        """Of a column, or of the alias that defines one."""
        return self.fields["exprId"]["id"]


def nodes(spark: SparkSession, expressions: Any) -> list[Node]:
    """From a Scala sequence. They are put under one root, whose JSON lists the whole tree from the top down."""
    root = jvm_class(spark, "org.apache.spark.sql.catalyst.expressions.Coalesce")(expressions)
    entries = enumerate(json.loads(root.toJSON()))

    def next_node() -> Node:
        position, fields = next(entries)
        children = [next_node() for _ in range(fields["num-children"])]
        return Node(_short(fields["class"]), fields, children, root, position)

    return next_node().children


def aliases(spark: SparkSession, projection: Any) -> list[Node]:
    """The new columns of a projection. Those that it only passes on are not fetched."""
    new = projection.projectList().diff(projection.child().output())
    return [node for node in nodes(spark, new) if node.name != "AttributeReference"]
