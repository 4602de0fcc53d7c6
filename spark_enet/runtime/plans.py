"""Proving that some columns of a DataFrame are no more than columns of Parquet files. This is a whitelist.

A call to the JVM for each column would take seconds on a wide table. So expressions are read in bulk, as text, in
which a column is its name and a number that is unique in the session. The canonical plan would not do: Spark 4 leaves
nodes out of it.
"""

import json
import re
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame

from spark_enet.errors import Unreadable
from spark_enet.runtime.private import active_session, logical_plan, physical_plan, scala_row, scala_seq

MOST_STEPS, MOST_EXPRESSIONS, MOST_FILES = 200, 20_000, 20_000  # beyond these the check itself takes too long
INTEGERS = ("byte", "short", "integer", "long")
_SPELT = {"tinyint": "byte", "smallint": "short", "int": "integer", "bigint": "long"}
_WIDER = {kind: {*INTEGERS[at:], "double"} for at, kind in enumerate(INTEGERS)}
_WIDER |= {"float": {"float", "double"}, "boolean": {"boolean", *INTEGERS, "float", "double"}}
_WIDER["byte"].add("float")
_WIDER["short"].add("float")
_LISTING_OPTIONS = {
    "path",
    "paths",
    "basepath",
    "mergeschema",
    "recursivefilelookup",
    "pathglobfilter",
    "modifiedbefore",
    "modifiedafter",
}
_SQL, _FILES = "org.apache.spark.sql.catalyst.", "org.apache.spark.sql.execution.datasources."
_CAST = re.compile(r"cast\((.*) as ([a-z]+)\)", re.DOTALL)
_STATUS = re.compile(r"FileStatus\{path=(.*); isDirectory=false; length=(\d+); replication=", re.DOTALL)
_APART = uuid.uuid4().hex


@dataclass(frozen=True)
class Origin:
    """A column at `position` in some node's output, and the types that it is cast to on the way up."""

    position: int
    casts: tuple[str, ...] = ()


@dataclass(frozen=True)
class Stored:
    """A column of the files, or of their partitions, with Spark's type as in its JSON."""

    name: str
    kind: Any
    casts: tuple[str, ...]
    is_partition: bool


@dataclass(frozen=True)
class PlainRead:
    """What each wanted column is: a stored one, or those that a VectorAssembler joins.

    Rows in which any of `present` is null or NaN are dropped. If `strict`, the assembler fails on any other such row.
    `partitions` has a value for each file.
    """

    columns: list[Stored | list[Stored]]
    present: list[Stored]
    strict: bool
    files: list[tuple[str, int]]
    partitions: dict[str, list[Any]]


def plain_read(frame: DataFrame, wanted: Sequence[str]) -> PlainRead:
    """Raises Unreadable, with the reason, for anything that is not on the whitelist."""
    try:
        with active_session(frame.sparkSession):  # filters on partitions are evaluated here, on the driver
            return _Walk(frame, wanted).read()
    except Unreadable:
        raise
    except Exception as error:
        raise Unreadable(f"this Spark's plan could not be read ({type(error).__name__})") from error


def _class(thing: Any) -> str:
    return thing.getClass().getName()


def _texts(items: Any) -> list[str]:
    return items.mkString(_APART).split(_APART) if items.nonEmpty() else []


def _steps(plan: Any) -> tuple[list[tuple[str, Any]], Any]:
    """The projections and filters from the top down, and the relation below them."""
    steps: list[tuple[str, Any]] = []
    while (name := _class(plan)) != f"{_FILES}LogicalRelation":
        kind = name.removeprefix(f"{_SQL}plans.logical.")
        if kind not in ("Project", "Filter", "SubqueryAlias"):
            raise Unreadable(
                "it is cached" if "InMemoryRelation" in name else f"its plan has a {name.rpartition('.')[2]}"
            )
        steps += [(kind, plan)] * (kind != "SubqueryAlias")
        if len(steps) > MOST_STEPS:
            raise Unreadable("its plan is too long to check")
        plan = plan.child()
    relation = plan.relation()
    if plan.catalogTable().isDefined():
        raise Unreadable("it reads a catalog table")
    if (
        _class(relation) != f"{_FILES}HadoopFsRelation"
        or _class(relation.fileFormat()) != f"{_FILES}parquet.ParquetFileFormat"
    ):
        raise Unreadable("it does not read plain Parquet files")
    if _class(relation.location()) != f"{_FILES}InMemoryFileIndex":
        raise Unreadable("a log, or some other index, lists its files")
    if others := {key.lower() for key in _texts(relation.options().keys())} - _LISTING_OPTIONS:
        raise Unreadable(f"it has the read option {min(others)!r}")
    if len(steps) * plan.output().size() > MOST_EXPRESSIONS:
        raise Unreadable("its plan is too long to check")
    return steps, plan


class _Walk:
    """Follows columns down the plan. Each list of origins is under a key: a wanted column's name, or a role."""

    def __init__(self, frame: DataFrame, wanted: Sequence[str]) -> None:
        if (plan := logical_plan(frame)) is None:
            raise Unreadable("Spark Connect shows no plan")
        self.frame, self.wanted, (self.steps, self.leaf) = frame, wanted, _steps(plan)
        positions = {name: at for at, name in enumerate(frame.columns)}
        self.origins: dict[Any, list[Origin]] = {name: [Origin(positions[name])] for name in wanted}
        self.origins |= {_PRESENT: [], _FILTERED: []}
        self.assembled, self.strict, self.below = set[str](), False, dict[str, int]()

    def read(self) -> PlainRead:
        above = _texts(self.steps[0][1].output()) if self.steps else []
        for kind, node in self.steps:
            below = _texts(node.child().output())
            self.below = {text.lower(): at for at, text in enumerate(below)}
            self._project(node.projectList(), above) if kind == "Project" else self._filter(node.condition())
            above = below
        relation = self.leaf.relation()
        fields = json.loads(self.leaf.schema().json())["fields"]
        keys = [field["name"] for field in json.loads(relation.partitionSchema().json())["fields"]]
        found = {
            key: [_stored(fields[each.position], each.casts, keys) for each in origins]
            for key, origins in self.origins.items()
        }
        if others := [column.name for column in found[_FILTERED] if not column.is_partition]:
            raise Unreadable(f"it filters on {others[0]!r}, which is not a partition column")
        used = {column.name for key in (*self.wanted, _PRESENT) for column in found[key] if column.is_partition}
        pruning = self._partition_filters(keys) if found[_FILTERED] else scala_seq(self.frame.sparkSession, [])
        files, partitions = _listed(relation, pruning, {key: keys.index(key) for key in used})
        columns = [found[name] if name in self.assembled else found[name][0] for name in self.wanted]
        return PlainRead(columns, found[_PRESENT], self.strict, files, partitions)

    def _project(self, expressions: Any, outputs: Sequence[str]) -> None:
        texts = [text.removesuffix(f" AS {output}") for text, output in zip(_texts(expressions), outputs, strict=True)]
        for key, origins in self.origins.items():
            if key == self.wanted[0] and not self.assembled and texts[origins[0].position].startswith("UDF(struct("):
                self.origins[key] = self._assembler(expressions.apply(origins[0].position).child(), key)
            else:
                self.origins[key] = [self._followed(texts[each.position], each.casts, key) for each in origins]

    def _followed(self, text: str, casts: tuple[str, ...], key: Any) -> Origin:
        while text.lower() not in self.below:
            if not (cast := _CAST.fullmatch(text)):
                raise Unreadable(
                    f"column {key!r} is computed" if isinstance(key, str) else "it filters on a computed column"
                )
            text, casts = cast[1], (_SPELT.get(cast[2], cast[2]), *casts)
        return Origin(self.below[text.lower()], casts)

    def _assembler(self, call: Any, name: str) -> list[Origin]:
        if _class(call) != f"{_SQL}expressions.ScalaUDF" or not _class(call.function()).startswith(
            "org.apache.spark.ml.feature.VectorAssembler"
        ):
            raise Unreadable(f"column {name!r} is computed")
        try:  # handleInvalid is inside the function, so the function is asked
            call.function().apply(scala_row(self.frame.sparkSession, [float("nan")]))
        except Exception as error:
            if "handleInvalid" not in str(error):
                raise
            self.strict = True
        self.assembled.add(name)
        return [self._followed(text, (), name) for text in _texts(call.children().head().valExprs())]

    def _filter(self, condition: Any) -> None:
        """An assembler that skips invalid rows does so by `dropna`."""
        if _class(condition) == f"{_SQL}expressions.AtLeastNNonNulls" and condition.n() == condition.children().size():
            self.origins[_PRESENT] += [self._followed(text, (), _PRESENT) for text in _texts(condition.children())]
        elif condition.deterministic() and (references := _texts(condition.references().toSeq())):
            self.origins[_FILTERED] += [self._followed(text, (), _FILTERED) for text in references]
        else:
            raise Unreadable("it has a filter that is not on partition columns")

    def _partition_filters(self, keys: Sequence[str]) -> Any:
        """As Spark's planner has them, if it leaves none of them to be applied to the rows."""
        node = physical_plan(self.frame.select())
        while (kind := _class(node).rpartition(".")[2]) != "FileSourceScanExec":
            references = [text.rpartition("#")[0] for text in _texts(node.references().toSeq())]
            if kind != "ProjectExec" and (
                kind != "FilterExec" or not self.origins[_PRESENT] or set(references) & set(keys)
            ):
                raise Unreadable("its filter does not simply choose partitions")
            node = node.child()
        return node.partitionFilters()


_PRESENT, _FILTERED = ("present",), ("filtered",)  # unlike any column's name


def _stored(field: dict[str, Any], casts: tuple[str, ...], keys: Sequence[str]) -> Stored:
    name, kinds = field["name"], (field["type"], *casts)
    for before, after in zip(kinds, casts, strict=False):
        if before != after and after not in _WIDER.get(str(before), ()):
            raise Unreadable(f"column {name!r} is cast to {after}, which may change its values")
    if "parquet.field.id" in field["metadata"]:
        raise Unreadable(f"column {name!r} may be matched by its field id")
    return Stored(name, field["type"], casts, name in keys)


def _listed(relation: Any, filters: Any, keys: dict[str, int]) -> tuple[list[tuple[str, int]], dict[str, list[Any]]]:
    """The files that Spark listed when the frame was made, with their sizes; and their values for those keys."""
    folders, schema = relation.location().listFiles(filters, filters.take(0)).iterator(), relation.partitionSchema()
    files: list[tuple[str, int]] = []
    values: dict[str, list[Any]] = {key: [] for key in keys}
    while folders.hasNext():
        folder = folders.next()
        files += (found := _sized(folder.files()))
        for key, at in keys.items():
            value = folder.values().get(at, schema.apply(at).dataType())
            values[key] += [value.toString() if hasattr(value, "toString") else value] * len(found)
        if len(files) > MOST_FILES:
            raise Unreadable(f"it has over {MOST_FILES:,} files, whose footers take too long to read")
    return files, values


def _sized(statuses: Any) -> list[tuple[str, int]]:
    """From their text; or one by one, for a filesystem whose statuses wrap others and print nothing."""
    found = [_STATUS.search(text) for text in _texts(statuses)]
    if all(each and ":/" in each[1] for each in found):
        return [(each[1], int(each[2])) for each in found if each]
    return [(status.getPath().toString(), status.getLen()) for status in map(statuses.apply, range(len(found)))]
