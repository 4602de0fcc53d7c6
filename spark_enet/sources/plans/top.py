"""Taking the feature stages off the top of any plan. Spark then computes only their inputs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from spark_enet.errors import Unreadable
from spark_enet.runtime.handles import jvm_class
from spark_enet.runtime.private import connect_assembler, frame_of_plan, plan_with_caches
from spark_enet.sources.plans.catalyst import MOST_STEPS, Node, aliases, class_of, nodes, selected, texts
from spark_enet.sources.plans.translation import Translator, kind_of
from spark_enet.sources.query.expressions import COMPARISONS
from spark_enet.sources.query.tree import VECTOR, Assemble, Call, Column, Define, Filter, Query, Step

_HARMLESS = {*COMPARISONS, "AttributeReference", "Literal", "And", "Or", "Not", "In", "IsNull", "IsNotNull"}


@dataclass(frozen=True)
class Stages:
    """The `query` leads from the frame `below` to a fit's columns. `numbers` are those of that frame's columns."""

    query: Query
    below: DataFrame
    numbers: Sequence[int]


@dataclass(frozen=True)
class _Operator:
    """A projection with those of its `aliases` that the fit needs, or else a filter with its `condition`."""

    plan: Any
    aliases: Sequence[Node] = ()
    condition: Node | None = None


def top_stages(frame: DataFrame, names: Sequence[str]) -> Stages:
    """On classic Spark. It is the analysed plan that is read, since only its parts can be made frames again."""
    spark, plan = frame.sparkSession, plan_with_caches(selected(frame, names))
    outputs = nodes(spark, plan.output())
    peeled = None
    for operator in reversed(_operators(spark, plan, outputs)):
        peeled = peeled or _Peeled(spark, operator.plan.child())
        try:
            peeled.add(operator)
        except Unreadable:  # Spark computes this, and all that is below it
            peeled = None
    if peeled is None:
        raise Unreadable("it has no feature stage on top")
    query = Query(peeled.steps, dict(zip(names, map(peeled.translator.column, outputs), strict=True)))
    if isinstance(query.resolved(query.outputs[names[0]]), Column):
        raise Unreadable("it has no feature stage on top")
    return Stages(query, frame_of_plan(spark, peeled.below), peeled.numbers)


def _operators(spark: SparkSession, plan: Any, outputs: Sequence[Node]) -> list[_Operator]:
    """The projections and filters from the top, as far down as there is a Scala UDF."""
    udf = jvm_class(spark, "org.apache.spark.sql.catalyst.trees.TreePattern").SCALA_UDF()
    needed, found = {node.number for node in outputs}, list[_Operator]()
    while (name := class_of(plan)) in ("Project", "Filter", "SubqueryAlias", "View") and len(found) < MOST_STEPS:
        if not plan.containsPattern(udf):
            break
        if name == "Project":
            found.append(_Operator(plan, [alias for alias in aliases(spark, plan) if alias.number in needed]))
            needed.update(*map(_references, found[-1].aliases))
        elif name == "Filter":
            [condition] = nodes(spark, plan.expressions())
            found.append(_Operator(plan, condition=condition))
            needed |= _references(condition)
        plan = plan.child()
    return found


def _references(node: Node) -> set[int]:
    return {node.number} if node.name == "AttributeReference" else set().union(*map(_references, node.children))


def _has_udf(node: Node) -> bool:
    return node.name == "ScalaUDF" or any(map(_has_udf, node.children))


class _Peeled:
    """The steps that the tasks take over the JVM's plan `below`."""

    def __init__(self, spark: SparkSession, below: Any) -> None:
        self.spark, self.below, self.translator = spark, below, Translator(spark, through_spark=True)
        self.numbers = [int(re.findall(r"#(\d+)", text)[-1]) for text in texts(below.output())]
        self.steps: list[Step] = []
        self._has_indexer = False

    def add(self, operator: _Operator) -> None:
        if operator.condition is not None:
            return self._filter(operator.condition)
        columns = {alias.number: self.translator.define(alias) for alias in operator.aliases}
        calls = (each for column in columns.values() for each in column.walk() if isinstance(each, Call))
        self._has_indexer |= any(call.name == "StringIndexer" for call in calls)
        self.steps.append(Define(columns))

    def _filter(self, condition: Node) -> None:
        """A filter that Spark could push down to the files stays Spark's. It pushes none past an indexer."""
        is_stages_own = _has_udf(condition) or condition.name == "AtLeastNNonNulls"
        if self._has_indexer or is_stages_own:
            self.steps.append(Filter(self.translator.condition(condition)))
        elif _references(condition) <= set(self.numbers) and self._can_go_first(condition):
            filtered = jvm_class(self.spark, "org.apache.spark.sql.catalyst.plans.logical.Filter")
            self.below = filtered(condition.jvm, self.below)
        else:
            raise Unreadable("its filter is on a column that was renamed or computed")

    def _can_go_first(self, condition: Node) -> bool:
        """It would meet the rows that our own filters drop, and might fail on them."""
        from_us = any(isinstance(step, Filter) for step in self.steps)
        return condition.jvm.deterministic() and not (from_us and _may_fail(condition))


def _may_fail(node: Node) -> bool:
    is_harmless = node.name in _HARMLESS or (node.name == "Cast" and node.children[0].name == "Literal")
    return not is_harmless or any(map(_may_fail, node.children))


def connect_stages(frame: DataFrame, names: Sequence[str]) -> Stages:
    """On Connect the client holds the plan. Of the stages, only an assembler has its params there."""
    if (found := connect_assembler(frame, names[0])) is None:
        raise Unreadable("it has no VectorAssembler on top")
    below, params = found
    fields = below.schema.fields

    def column(name: str) -> Column:
        positions = [at for at, field in enumerate(fields) if field.name == name]
        if len(positions) != 1:
            raise Unreadable(f"column {name!r} is not spelt as the table spells it")
        field = fields[positions[0]]
        width = (field.metadata or {}).get("ml_attr", {}).get("num_attrs", -1)
        return Column(kind_of(field.dataType.jsonValue()), number=positions[0], width=width if width >= 0 else None)

    inputs, mode = [column(name) for name in params["inputCols"]], params["handleInvalid"]
    steps: list[Step] = [Filter(Call("boolean", inputs, name="AtLeastNNonNulls", option=0))] if mode == "skip" else []
    steps.append(Define({-1: Assemble(VECTOR, inputs, strict=mode != "keep")}))
    outputs = {names[0]: Column(VECTOR, number=-1), **{name: column(name) for name in names[1:]}}
    return Stages(Query(steps, outputs), below, range(len(fields)))
