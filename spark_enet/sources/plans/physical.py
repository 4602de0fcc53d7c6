"""The whole of a DataFrame's plan, down to its scan of Parquet files.

It is Spark's physical plan that is read. That has the views resolved, the constants folded and the unused columns left
out; and a cache in it holds the very plan, with the very partitions, that fills the cache.

An engine such as Gluten or Comet replaces operators later, as Spark prepares that plan to run. It gives the same rows,
but perhaps in other partitions or in another order. So random rows are read from the plan that would be executed.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from spark_enet.errors import Unreadable
from spark_enet.runtime.handles import jvm_class
from spark_enet.runtime.private import analysed_plan, executed_plan, has_late_rules, physical_plan
from spark_enet.sources.plans.catalyst import MOST_STEPS, Node, aliases, class_of, nodes, texts
from spark_enet.sources.plans.translation import Translator, kind_of
from spark_enet.sources.query.expressions import COMPARISONS
from spark_enet.sources.query.tree import Call, Column, Define, Filter, Literal, Query, Random, Sort, Step, Stored

_LOGICAL = {"Project", "Filter", "SubqueryAlias", "View", "Sample", "Sort", "ResolvedHint"}
_CHANGE_NO_ROW = {"WholeStageCodegenExec", "InputAdapter", "ColumnarToRowExec"}
_OPEN_CATALOGS = ("spark_catalog", "hive_metastore")  # any other may govern its tables
_GOVERNED = re.compile("row.?filter|mask", re.IGNORECASE)


@dataclass(frozen=True)
class FilePlan:
    """A `query` on the `stored` columns of the JVM's `scan`.

    If it `is_cached`, Spark may have read some of them already. If the `cache_is_full`, it needs the files no more.
    """

    query: Query
    stored: dict[int, Stored]
    scan: Any
    is_cached: bool
    cache_is_full: bool


def file_plan(frame: DataFrame, names: Sequence[str]) -> FilePlan:
    """`frame` is one of our own, with just the columns `names`."""
    _require_plain_table(analysed_plan(frame))
    spark, top = frame.sparkSession, physical_plan(frame)
    operators = _operators(top)
    if _draws_random_rows(spark, top, operators):
        try:
            top = _as_executed(frame)
            operators = _operators(top)
        except Unreadable as reason:
            raise Unreadable(f"it draws random rows, and as Spark would run it, {reason}") from None
    _, scan = operators.pop()
    if scan.subqueries().nonEmpty():  # the scan lists every partition, and drops some only as it runs
        raise Unreadable("a subquery chooses its partitions")
    reader = _Steps(spark, Translator(spark, sorts=any(name == "SortExec" for name, _ in operators)))
    for name, operator in reversed(operators):
        reader.add(name, operator)
    outputs = map(reader.translator.column, nodes(spark, top.output()))
    stored = {node.number: _stored(node) for node in nodes(spark, scan.output())}
    query = Query(reader.steps, dict(zip(names, outputs, strict=True)))
    caches = [operator.relation().cacheBuilder() for name, operator in operators if name == "InMemoryTableScanExec"]
    return FilePlan(query, stored, scan, bool(caches), any(cache.isCachedColumnBuffersLoaded() for cache in caches))


def _draws_random_rows(spark: SparkSession, top: Any, operators: Sequence[tuple[str, Any]]) -> bool:
    """`rand` inside a cache is passed over, since a cache's plan is the executed one already."""
    rand = jvm_class(spark, "org.apache.spark.sql.catalyst.trees.TreePattern").EXPRESSION_WITH_RANDOM_SEED()
    return any(name == "SampleExec" for name, _ in operators) or top.containsPattern(rand)


def _as_executed(frame: DataFrame) -> Any:
    """An adaptive plan is finished only as it runs. Spark 3.5 makes one of whatever reads a cache."""
    executed = executed_plan(frame)
    if class_of(executed) != "AdaptiveSparkPlanExec":
        return executed
    if has_late_rules(frame.sparkSession):
        raise Unreadable("an extension may change its adaptive plan")
    return executed.inputPlan()


def _stored(column: Node) -> Stored:
    name = column.fields["name"]
    if "parquet.field.id" in (column.fields.get("metadata") or {}):
        raise Unreadable(f"column {name!r} may be matched by its field id")
    return Stored(name, kind_of(column.fields["dataType"]))


def _require_plain_table(plan: Any) -> None:
    """In the plan as it was written. A row filter or a mask shows there, though the optimizer may later inline it."""
    for _ in range(MOST_STEPS):
        if (name := class_of(plan)) not in _LOGICAL:
            break
        if name == "Sort" and getattr(plan, "global")():
            raise Unreadable("its plan has a Sort of the whole table")
        plan = plan.child()
    else:
        raise Unreadable("its plan is too long to check")
    if name != "LogicalRelation":
        raise Unreadable(f"its plan has a {name}")
    if plan.catalogTable().isDefined():
        table = plan.catalogTable().get()
        catalog = table.identifier().catalog()
        is_open = not catalog.isDefined() or catalog.get() in _OPEN_CATALOGS
        if not is_open or any(map(_GOVERNED.search, texts(table.properties().keys()))):
            raise Unreadable("its table may have row filters or masks")


def _operators(operator: Any) -> list[tuple[str, Any]]:
    """From the top down, through any caches. The last is the scan."""
    found = []
    while (name := class_of(operator)) != "FileSourceScanExec":
        if name in ("ProjectExec", "FilterExec", "SortExec", "SampleExec", "InMemoryTableScanExec"):
            found.append((name, operator))
        elif name not in _CHANGE_NO_ROW:
            raise Unreadable(f"its plan has a {name.removesuffix('Exec')}")
        operator = operator.relation().cachedPlan() if name == "InMemoryTableScanExec" else operator.child()
    return [*found, (name, operator)]


class _Steps:
    """Our steps for Spark's operators, which are added from the bottom up."""

    def __init__(self, spark: SparkSession, translator: Translator) -> None:
        self.spark, self.translator = spark, translator
        self.steps: list[Step] = []
        self._own_numbers = count(-1, -1)  # Spark's are not negative
        self._is_at_scan = True  # of the files, or of a cache

    def add(self, name: str, operator: Any) -> None:
        if name == "ProjectExec":
            self._project(aliases(self.spark, operator))
        elif name == "FilterExec":
            self._filter(*nodes(self.spark, operator.expressions()))
        elif name == "SortExec":
            self._sort(operator)
        elif name == "SampleExec":
            self._sample(operator)
        else:
            self._cache(operator.relation())
        self._is_at_scan = name == "InMemoryTableScanExec"

    def _project(self, defined: Sequence[Node]) -> None:
        columns = {}
        for alias in defined:
            if alias.children[0].name == "Rand":
                self.steps.append(Random(alias.number, _seed(alias.children[0])))
            else:
                columns[alias.number] = self.translator.define(alias)
        self.steps.append(Define(columns))

    def _filter(self, condition: Node) -> None:
        """`rand` is taken only where every row is sure to draw one number."""
        if condition.name in COMPARISONS and condition.children[0].name == "Rand":
            drawn = self._random(_seed(condition.children[0]))
            operands = [drawn, self.translator.condition(condition.children[1])]
            self.steps.append(Filter(Call("boolean", operands, name=condition.name)))
        else:
            self.steps.append(Filter(self.translator.condition(condition), pushed_down=self._is_at_scan))

    def _random(self, seed: int) -> Column:
        self.steps.append(Random(number := next(self._own_numbers), seed))
        return Column("double", number=number)

    def _sample(self, operator: Any) -> None:
        seed = operator.seed()
        if not isinstance(seed, int):  # newer releases have an Option
            seed = seed.get() if seed.isDefined() else None
        if operator.withReplacement() or seed is None:
            raise Unreadable("its plan has a Sample with replacement, or without a seed")
        drawn = self._random(seed)
        above = Call("boolean", [drawn, Literal("double", value=operator.lowerBound())], name="GreaterThanOrEqual")
        below = Call("boolean", [drawn, Literal("double", value=operator.upperBound())], name="LessThan")
        self.steps.append(Filter(Call("boolean", [above, below], name="And")))

    def _sort(self, operator: Any) -> None:
        """Only as `randomSplit` sorts: by every column. Rows that tie are then alike, and their order is no matter."""
        orders = nodes(self.spark, operator.sortOrder())
        for order in orders:
            how = order.fields["direction"]["object"] + order.fields["nullOrdering"]["object"]
            if "Ascending" not in how or "NullsFirst" not in how or order.children[0].name != "AttributeReference":
                raise Unreadable("its plan has a Sort that is not a split's")
        keys = [self.translator.column(order.children[0]) for order in orders]
        constants = {number for number, own in self.translator.defined.items() if isinstance(own, Literal)}
        if {node.number for node in nodes(self.spark, operator.output())} - constants - {key.number for key in keys}:
            raise Unreadable("its plan has a Sort that leaves a column out")
        self.steps.append(Sort(keys))

    def _cache(self, relation: Any) -> None:
        """A cache's columns may have other numbers than those of the plan that fills it."""
        outer, inner = (nodes(self.spark, each.output()) for each in (relation, relation.cachedPlan()))
        pairs = [(new, old) for new, old in zip(outer, inner, strict=True) if new.number != old.number]
        columns = {new.number: self.translator.column(old) for new, old in pairs}
        if columns.keys() & {*self.translator.defined, *(node.number for node in inner)}:
            raise Unreadable("its cache gives a column the number of another")
        self.translator.defined |= columns
        self.steps.append(Define(columns))


def _seed(rand: Node) -> int:
    if rand.children[0].name != "Literal":
        raise Unreadable("it uses rand without a constant seed")
    return int(rand.children[0].fields["value"] or 0)
