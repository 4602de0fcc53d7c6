"""A source's `filter`, as the expression tree that Spark's plans also become. Tuples mean what they would in SQL."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_enet.errors import InputError, first_line, nearest
from spark_enet.sources.parquet.written_values import microseconds
from spark_enet.sources.query.conditions import Condition
from spark_enet.sources.query.expressions import COMPARISONS
from spark_enet.sources.query.tree import AS_STORED, Call, Column, Expression, Literal

_FUNCTIONS = {op: name for name, op in COMPARISONS.items()} | {"==": "EqualTo"}
_NULL = Literal("boolean", value=None)
_PLAIN_CONSTANTS = {"long": int, "string": str, "timestamp": int, "double": float}


def checked_filter(given: Any) -> Any:
    """A pyarrow expression as it is; tuples as alternatives, each a list of (column, operator, value) to meet."""
    if given is None or isinstance(given, pc.Expression):
        return given
    groups = []
    with suppress(TypeError, ValueError, LookupError):
        listed = [given] if isinstance(given[0][0], str) else given
        groups = [[(name, op, value) for name, op, value in group] for group in listed]
    operators = (*_FUNCTIONS, "!=", "in", "not in")
    if not groups or not all(group and all(op in operators for _, op, _ in group) for group in groups):
        raise InputError(
            f"filter={given!r} is neither a pyarrow expression nor a list such as [('year', '>=', 2020)]. For a "
            "condition in SQL, fit spark.read.parquet(path).where(condition)."
        )
    return [[(name, op, _operand(name, op, value)) for name, op, value in group] for group in groups]


def _operand(name: str, op: str, value: Any) -> Any:
    """A list of values for "in" and "not in", and one value for a comparison. A text is one value."""
    is_list = isinstance(value, Iterable) and not isinstance(value, str | bytes | bytearray | pa.Scalar)
    if is_list != ("in" in op):
        wanted = "one value; for several, use 'in' or 'not in'" if is_list else f"a list, such as [{value!r}]"
        raise InputError(f"In the filter {(name, op, value)!r:.200}, {op!r} takes {wanted}.")
    return [_plain(each) for each in value] if is_list else _plain(value)


def _plain(value: Any) -> Any:
    """Python's own type, for a scalar of numpy or pyarrow."""
    if isinstance(value, np.generic):
        return (value.astype("datetime64[us]") if isinstance(value, np.datetime64) else value).item()
    return value.as_py() if isinstance(value, pa.Scalar) else value


def condition_of(given: Any, fields: Sequence[pa.Field], instants: set[str], zone: str) -> Condition:
    """Of a `checked_filter`. `instants` are the timestamp columns that hold UTC, and `zone` is the session's."""
    translator = _Translator(fields, instants, zone)
    try:
        expression = translator.alternatives(given) if isinstance(given, list) else translator.as_pyarrow(given)
        read = translator.mentioned
        condition = Condition.of([expression], dict(enumerate(field.name for field in read)), pa.schema(read))
        condition.holds({field.name: pa.array([], field.type) for field in read}, 0)
    except InputError:
        raise
    except (pa.ArrowException, TypeError, ValueError, LookupError, OverflowError) as error:
        raise InputError(f"The filter {given} does not fit the table: {first_line(error)}") from None
    return condition


def _call(name: str, *operands: Expression, option: Any = None) -> Expression:
    if name in ("And", "Or") and len(operands) == 1:
        return operands[0]
    return Call("boolean", operands, name=name, option=option)


def _comparison(op: str, column: Expression, constant: Literal) -> Expression:
    """With a null it is null, whatever the column's type."""
    return _NULL if constant.value is None else _call(_FUNCTIONS[op], column, constant)


def _kind_of(stored: pa.DataType) -> str:
    """In which a column of that type is compared. A date is taken for its midnight."""
    types = pa.types
    if types.is_timestamp(stored) or types.is_date(stored):
        return "timestamp"
    if types.is_decimal(stored):
        return f"decimal({stored.precision},{stored.scale})"
    if types.is_string(stored) or types.is_large_string(stored):
        return "string"
    return "long" if types.is_integer(stored) else "double" if types.is_floating(stored) else AS_STORED


def _value_type(field: pa.Field) -> pa.DataType:
    return field.type.value_type if pa.types.is_dictionary(field.type) else field.type


class _Translator:
    """A column's number is its place among those `mentioned`, so that other columns may come and go."""

    def __init__(self, fields: Sequence[pa.Field], instants: set[str], zone: str) -> None:
        self.fields, self.instants, self.zone = fields, instants, zone
        self.mentioned: list[pa.Field] = []

    def as_pyarrow(self, expression: pc.Expression) -> Expression:
        """It keeps its own meaning. It does not list its columns, so find those without which it fails."""

        def binds(kept: Sequence[pa.Field]) -> bool:
            with suppress(pa.ArrowException):
                return pa.schema(kept).empty_table().filter(expression) is not None
            return False

        pa.schema(self.fields).empty_table().filter(expression)
        named = [field for field in self.fields if field.name in str(expression)]
        read = [field for field in named if not binds([other for other in named if other is not field])]
        columns = [self._column(field, AS_STORED) for field in read]
        return _call("pyarrow", *columns, option=(expression, [field.name for field in read]))

    def alternatives(self, groups: Sequence[Sequence[tuple[str, str, Any]]]) -> Expression:
        return _call("Or", *(_call("And", *(self._term(*each) for each in group)) for group in groups))

    def _field(self, name: str) -> pa.Field:
        """In any letter case."""
        alike = [field for field in self.fields if field.name == name]
        alike = alike or [field for field in self.fields if field.name.lower() == str(name).lower()]
        if not alike:
            names = (field.name for field in self.fields)
            raise InputError(f"The filter names no column: {name!r}. {nearest(str(name), names)}")
        return alike[0]

    def _column(self, field: pa.Field, kind: str) -> Column:
        if field not in self.mentioned:
            self.mentioned.append(field)
        return Column(kind, number=self.mentioned.index(field))

    def _term(self, name: str, op: str, value: Any) -> Expression:
        if op in ("!=", "not in"):
            return _call("Not", self._term(name, "=" if op == "!=" else "in", value))
        field = self._field(name)
        if op == "in":
            return self._is_in(field, value)
        return _comparison(op, *self._operands(field, value))

    def _is_in(self, field: pa.Field, values: Sequence[Any]) -> Expression:
        """A list that needs no cast is looked up at once. Any other is tried a value at a time."""
        column, pairs = self._operands(field, None)[0], [self._operands(field, value) for value in values]
        if column.kind in _PLAIN_CONSTANTS and all(constant.kind == column.kind for _, constant in pairs):
            return _call("In", column, option=[constant.value for _, constant in pairs])
        if not pairs:
            return _call("And", _call("IsNull", column), _NULL)  # false, or null for a null
        return _call("Or", *(_comparison("=", *pair) for pair in pairs))

    def _operands(self, field: pa.Field, value: Any) -> tuple[Expression, Literal]:
        """The column and the constant, in the types in which they are compared."""
        stored = _value_type(field)
        column = self._column(field, kind := _kind_of(stored))
        if value is None:
            return column, Literal(kind, value=None)
        if kind == "timestamp":
            value = microseconds(stored, value, self.zone, field.name in self.instants)
        elif kind == "double" and not isinstance(value, str):
            value = float(value)
        elif kind.startswith("decimal") and isinstance(value, int | Decimal):
            with suppress(pa.ArrowInvalid):  # pyarrow 14 compares decimals of different scales wrongly
                return column, Literal(kind, value=pa.scalar(Decimal(value), stored).as_py())
            value = float(value)  # the column cannot hold it
        if isinstance(value, float) and (kind == "long" or kind.startswith("decimal")):
            return Call("double", [column], name="Cast"), Literal("double", value=value)
        return column, Literal(kind if type(value) is _PLAIN_CONSTANTS.get(kind) else AS_STORED, value=value)
