"""From Spark's expressions to ours."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from decimal import Decimal
from typing import Any

from pyspark.sql import SparkSession

from spark_enet.errors import Unreadable
from spark_enet.sources.plans import stages
from spark_enet.sources.plans.catalyst import Node, texts
from spark_enet.sources.plans.zones import zone_of
from spark_enet.sources.query.calendar import UTC
from spark_enet.sources.query.expressions import FUNCTIONS
from spark_enet.sources.query.tree import (
    FLOATS,
    INTEGERS,
    NUMBERS,
    TYPES,
    VECTOR,
    Assemble,
    Call,
    Column,
    Expression,
    Literal,
    OneHot,
    Scale,
)

MOST_LISTED_FLOATS = 100  # each takes a pass over the column
_NULL_TESTS = ("IsNull", "IsNotNull", "AtLeastNNonNulls")
_EPOCH = date(1970, 1, 1)


def kind_of(data_type: Any) -> str:
    """From a type's JSON."""
    if isinstance(data_type, str):
        return data_type
    if data_type.get("class") == "org.apache.spark.ml.linalg.VectorUDT":
        return VECTOR
    return f"array of {kind_of(data_type['elementType'])}" if data_type["type"] == "array" else data_type["type"]


def declared_width(node: Node) -> int | None:
    metadata = node.fields.get("metadata") or node.fields.get("explicitMetadata") or {}
    width = metadata.get("ml_attr", {}).get("num_attrs", -1)
    return width if width >= 0 else None


class Translator:
    """It must be given a plan's definitions from the bottom up.

    If the input comes `through_spark`, its decimals arrive as the doubles that Spark casts them to. If the plan
    `sorts`, an assembler is also asked how it stores its vectors.
    """

    def __init__(self, spark: SparkSession, *, through_spark: bool = False, sorts: bool = False) -> None:
        self.spark, self.through_spark, self.sorts = spark, through_spark, sorts
        self.defined: dict[int, Expression] = {}

    def define(self, alias: Node) -> Expression:
        try:
            self.defined[alias.number] = self.expression(alias.children[0], declared_width(alias))
        except Unreadable as reason:
            raise Unreadable(f"column {alias.fields['name']!r} {reason}") from None
        return self.defined[alias.number]

    def condition(self, node: Node) -> Expression:
        try:
            return self.expression(node)
        except Unreadable as reason:
            raise Unreadable(f"its filter {reason}") from None

    def column(self, node: Node) -> Column:
        return self.numbered(node.number, kind_of(node.fields["dataType"]), declared_width(node))

    def numbered(self, number: int, kind: str, width: int | None = None) -> Column:
        if (own := self.defined.get(number)) is None:
            return Column(kind, number=number, width=width)
        return Column(kind, inexact=own.inexact, number=number, width=width_of(own) or width)

    def expression(self, node: Node, width: int | None = None) -> Expression:
        """`width` is what its column's metadata says of a vector."""
        if node.name == "AttributeReference":
            return self.column(node)
        if node.name == "KnownNotNull":
            return self.expression(node.children[0])
        if node.name == "Literal":
            return _literal(node.fields["value"], kind_of(node.fields["dataType"]))
        if node.name == "Hour" or (node.name == "Cast" and node.fields["dataType"] == "date"):
            return self._of_time(node)
        if node.name == "Cast":
            return self._cast(node.children[0], kind_of(node.fields["dataType"]))
        if node.name in ("In", "InSet"):
            return self._is_in(node)
        if node.name == "ScalaUDF":
            return self._stage(node, width)
        if node.name == "If" and _is_null_vector(node.children[1]):
            return self._shielded(node.children[0], node.children[2])
        if node.name not in FUNCTIONS:
            raise Unreadable(f"uses {node.name}")
        return self._call(node)

    def _shielded(self, condition: Node, stage: Node) -> Expression:
        """Spark keeps nulls from an encoder by `if(isnull(x), null, encoder(x))`. Ours is given the null instead."""
        if not isinstance(encoder := self.expression(stage), OneHot):
            raise Unreadable("chooses among vectors")
        null = Literal("double", value=None)
        return replace(encoder, operands=[_call("If", [self.expression(condition), null, *encoder.operands])])

    def _call(self, node: Node) -> Expression:
        name, operands = node.name, [self.expression(child) for child in node.children]
        option = None
        others = [each.kind for each in operands if each.kind not in TYPES]
        only_fills = name == "Coalesce" and not self.through_spark and all(map(_is_decimal, others))
        if others and name not in _NULL_TESTS and not only_fills:
            raise Unreadable(f"computes with values of type {others[0]}")
        if name == "AtLeastNNonNulls":
            option = len(operands) - node.fields["n"]
        elif name == "Divide":
            option = node.jvm.evalMode().toString() == "ANSI"
        elif name in ("Add", "Subtract", "Multiply") and node.jvm.evalMode().toString() == "TRY":
            raise Unreadable("uses a try_ function")
        return _call(name, operands, option)

    def _cast(self, child: Node, kind: str) -> Expression:
        if child.name == "Literal" and kind == "double" and _is_decimal(kind_of(child.fields["dataType"])):
            return _literal(child.fields["value"], kind)
        operand = self.expression(child)
        if operand.kind == kind:
            return operand
        is_input = isinstance(operand, Column) and operand.number not in self.defined
        if self.through_spark and is_input and _is_decimal(operand.kind) and kind == "double":
            return replace(operand, kind=kind)
        if operand.kind not in NUMBERS or kind not in (*NUMBERS, "string") or (operand.inexact and kind == "string"):
            raise Unreadable(f"casts {operand.kind} to {kind}")
        return Call(kind, [operand], operand.inexact and kind in FLOATS, name="Cast")

    def _of_time(self, node: Node) -> Expression:
        """Its hour, or its date. A time with no zone of its own is on the clock as it is."""
        operand, is_cast = self.expression(node.children[0]), node.name == "Cast"
        if is_cast and operand.kind == "date":
            return operand
        if operand.kind not in ("timestamp", "timestamp_ntz") or self.through_spark:
            raise Unreadable(f"casts {operand.kind} to date" if is_cast else "uses Hour")
        if self.spark.conf.get("spark.sql.parquet.int96TimestampConversion", "false") != "false":
            raise Unreadable("takes a part of a time that Spark may shift as it reads it")
        zone = zone_of(self.spark, node.jvm.zoneId()) if operand.kind == "timestamp" else UTC
        return _call("the date of a time" if is_cast else "Hour", [operand], zone)

    def _is_in(self, node: Node) -> Expression:
        operand = self.expression(node.children[0])
        if operand.kind not in TYPES or operand.inexact:
            raise Unreadable("uses IN on other values than stored numbers, text or dates")
        if node.name == "InSet":
            listed = _set_values(node.jvm.hset(), operand.kind)
        else:
            items = [self.expression(child) for child in node.children[1:]]
            listed = [each.value for each in items if isinstance(each, Literal)]
            if not 0 < len(listed) == len(items):
                raise Unreadable("uses IN without a list of constants")
        if operand.kind in FLOATS and len(listed) > MOST_LISTED_FLOATS:
            raise Unreadable("uses IN with a long list of fractions")
        return _call("In", [operand], listed)

    def _stage(self, node: Node, width: int | None) -> Expression:
        function, spark = node.jvm.function(), self.spark
        stage = stages.name_of(function)
        if stage == "VectorAssembler":
            [struct] = node.children
            operands = [self.expression(child) for child in struct.children[1::2]]
            inexact = any(each.inexact for each in operands)
            assembler = Assemble(VECTOR, operands, inexact, strict=stages.assembler_is_strict(spark, function))
            if self.sorts and (width := width or width_of(assembler)):
                return replace(assembler, dense_from=stages.dense_from(spark, width))
            return assembler
        if stage == "StringIndexerModel":
            name = "StringIndexer" if node.fields["dataType"] == "double" else "StringIndexer's filter"
            operand = self.expression(node.children[0])
            if operand.kind != "string":
                operand = self._cast(node.children[0], "string")
            return _call(name, [operand], stages.indexer_labels(spark, function, is_filter=name != "StringIndexer"))
        if stage == "OneHotEncoderModel" and not (operand := self.expression(node.children[0])).inexact:
            return stages.encoder(spark, function, operand, int(node.children[1].fields["value"]))
        if stage == "StandardScalerModel":
            operand = self.expression(node.children[0])
            if width := width or width_of(operand):
                return stages.scaler(spark, function, operand, width)
        raise Unreadable(f"uses {stage or 'a UDF'}")


def _is_decimal(kind: str) -> bool:
    return kind.startswith("decimal")


def _is_null_vector(node: Node) -> bool:
    return node.name == "Literal" and node.fields["value"] is None and kind_of(node.fields["dataType"]) == VECTOR


def _call(name: str, operands: Sequence[Expression], option: Any = None) -> Call:
    function = FUNCTIONS[name]
    kind = function.result or operands[-1].kind
    inexact = kind in FLOATS and (function.inexact or any(each.inexact for each in operands))
    return Call(kind, operands, inexact, name=name, option=option)


def width_of(expression: Expression) -> int | None:
    """Of a vector, if the plan shows it."""
    if isinstance(expression, Column | OneHot) and expression.kind == VECTOR:
        return expression.width
    if isinstance(expression, Scale):
        return len(expression.factor)
    if isinstance(expression, Assemble):
        widths = [width_of(each) if each.kind == VECTOR else 1 for each in expression.operands]
        return None if None in widths else sum(filter(None, widths))
    return None


def _literal(text: str | None, kind: str) -> Literal:
    if _is_decimal(kind):
        return Literal(kind, value=None if text is None else Decimal(text))
    if kind not in TYPES:
        raise Unreadable(f"has a constant of type {kind}")
    if text is not None and kind == "date":
        if not text[:4] >= "1583" or text[4] != "-":
            raise Unreadable("has a date from before the Gregorian calendar, or after the year 9999")
        return Literal(kind, value=(date.fromisoformat(text) - _EPOCH).days)
    return Literal(kind, value=None if text is None else _parsed(text, kind))


def _parsed(text: str, kind: str) -> Any:
    """As Java writes a value that Spark holds."""
    if kind in FLOATS:
        return float(text)
    if kind in INTEGERS or kind == "date":
        return int(text)
    if "\ufffd" in text:
        raise Unreadable("has a constant that may not be UTF-8")
    return text == "true" if kind == "boolean" else text


def _set_values(values: Any, kind: str) -> list[Any]:
    """A long list has become a Scala set, whose idea of equal zeros and NaNs differs between Spark's releases."""
    written, has_null = texts(values), values.contains(None)
    if has_null:
        del written[written.index("null")]
    listed = [_parsed(text, kind) for text in written]
    if kind in FLOATS and any(each == 0 or math.isnan(each) for each in listed):
        raise Unreadable("uses IN with a long list that has a zero or NaN")
    return [*listed, None] if has_null else listed
