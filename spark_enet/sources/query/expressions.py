"""Spark's expressions on Arrow arrays: one entry of FUNCTIONS for each, under the name of Spark's class.

Wherever Spark might raise, or might give another value, an entry raises Unreadable. The fit then goes through Spark.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_enet.core.data.matrices import Array
from spark_enet.errors import Unreadable
from spark_enet.sources.query.calendar import DATE_PARTS, DAY, LAST_DAY, SECOND
from spark_enet.sources.query.tree import AS_STORED, FLOATS, INTEGERS, TYPES, Call, Column, Expression, Literal

Values = Any  # a pyarrow array, which for text may be a dictionary; or a pyarrow scalar that stands for every row
CLOSE = 1e-9  # an inexact value this near to a threshold might lie on its other side in Java


@dataclass(frozen=True)
class Scope:
    """`size` rows, whose columns are read or computed when they are asked for.

    An expression is computed for them all, but only the `live` rows count: Spark would not have come to the others.
    `stage` computes a feature stage. Its vectors are no pyarrow array, and are never null.
    """

    column: Callable[[int], Values]
    stage: Callable[[Scope, Expression], Any]
    size: int
    live: Array | None = None

    def value(self, expression: Expression) -> Values:
        if isinstance(expression, Column):
            return self.column(expression.number)
        if isinstance(expression, Literal):
            return pa.scalar(expression.value, _type_of(expression.kind))
        if isinstance(expression, Call):
            return FUNCTIONS[expression.name].evaluate(self, expression)
        return self.stage(self, expression)

    def array(self, expression: Expression) -> pa.Array:
        values = self.value(expression)
        return pa.repeat(values, self.size) if isinstance(values, pa.Scalar) else values

    def mask(self, truth: Values) -> Array:
        """Where it is true. A null is not."""
        if isinstance(truth, pa.Scalar):
            return np.full(self.size, bool(truth.as_py()))
        return (truth.fill_null(False) if truth.null_count else truth).to_numpy(zero_copy_only=False)

    def where(self, mask: Array) -> Scope:
        return replace(self, live=mask if self.live is None else self.live & mask)

    def refuse(self, faulty: Values | Array, why: str) -> None:
        faulty = faulty if isinstance(faulty, np.ndarray) else self.mask(faulty)
        if faulty.any() and (self.live is None or (faulty & self.live).any()):
            raise Unreadable(why)

    def checked(self, kernel: Callable[..., Values], *operands: Values, why: str) -> Values:
        """For a kernel that raises on overflow."""
        if self.live is not None:
            live = pa.array(self.live)
            operands = tuple(pc.if_else(live, each, pa.scalar(None, each.type)) for each in operands)
        try:
            return kernel(*operands)
        except pa.ArrowInvalid:
            raise Unreadable(why) from None


@dataclass(frozen=True)
class Function:
    """`result` is the kind that it gives, or None for that of its last operand. One that `can_fail` is computed even
    where a fit has no use for it, since Spark would compute it.
    """

    evaluate: Callable[[Scope, Call], Values]
    result: str | None = None
    can_fail: bool = False
    inexact: bool = False


def _type_of(kind: str) -> pa.DataType | None:
    """Of a constant. A time is its number of microseconds."""
    if kind.startswith("decimal"):
        precision, scale = map(int, re.findall(r"-?\d+", kind))
        return pa.decimal128(precision, scale) if precision <= 38 else pa.decimal256(precision, scale)
    return {**TYPES, "timestamp": pa.int64(), AS_STORED: None}[kind]


def decoded(values: Values) -> Values:
    return values.dictionary_decode() if isinstance(values, pa.DictionaryArray) else values


def by_distinct_value(function: Callable[[pa.Array], pa.Array], values: pa.Array) -> pa.Array:
    """For a function that keeps nulls: of a dictionary, only the distinct values are computed."""
    if isinstance(values, pa.DictionaryArray):
        return function(values.dictionary).take(values.indices)
    return function(values)


def _plain(kernel: Callable[..., Values]) -> Callable[[Scope, Call], Values]:
    return lambda scope, call: kernel(*map(scope.value, call.operands))


def _null_if(condition: Values, values: Values) -> Values:
    return pc.if_else(condition, pa.scalar(None, values.type), values)


def _refuse_close(scope: Scope, left: Values, right: Values) -> None:
    near = pc.less_equal(pc.abs(pc.subtract(left, right)), pc.multiply(pc.add(pc.abs(left), 1.0), CLOSE))
    scope.refuse(pc.and_(near, pc.is_finite(left)), "a row's fate rests on the last digit of a logarithm or a power")


# Conditions

_KERNELS = {"=": pc.equal, "<": pc.less, "<=": pc.less_equal, ">": pc.greater, ">=": pc.greater_equal}


def _compare_floats(op: str, left: Values, right: Values) -> Values:
    """NaN equals itself, and is above every other number. A null gives a null."""
    left_is_nan, right_is_nan = pc.is_nan(left), pc.is_nan(right)
    return pc.if_else(
        pc.or_kleene(left_is_nan, right_is_nan), _KERNELS[op](left_is_nan, right_is_nan), _KERNELS[op](left, right)
    )


def _compare(op: str, scope: Scope, call: Call) -> Values:
    left, right = map(scope.value, call.operands)
    if any(each.inexact for each in call.operands):
        _refuse_close(scope, left, right)
    if call.operands[0].kind in FLOATS:
        return _compare_floats(op, left, right)
    if isinstance(right, pa.Scalar):
        return by_distinct_value(lambda values: _KERNELS[op](values, right), left)
    return _KERNELS[op](decoded(left), decoded(right))


def _equal_or_both_null(scope: Scope, call: Call) -> Values:
    both_null = pc.and_(*(pc.is_null(scope.value(each)) for each in call.operands))
    return pc.coalesce(_compare("=", scope, call), both_null)


def _is_in(scope: Scope, call: Call) -> Values:
    """`option` is the list. If that has a null, the answer is never false, only null."""
    [operand], listed = call.operands, [each for each in call.option if each is not None]
    values, wanted = scope.array(operand), pa.array(listed, _type_of(operand.kind))
    if operand.kind in FLOATS:
        found = reduce(pc.or_, (_compare_floats("=", values, each) for each in wanted), pa.scalar(False))
    else:
        found = by_distinct_value(lambda distinct: pc.is_in(distinct, value_set=wanted), values)
    found = _null_if(pc.is_null(values), found)
    return found if len(listed) == len(call.option) else _null_if(pc.invert(found), found)


def _and(scope: Scope, call: Call) -> Values:
    found = scope.value(call.operands[0])
    for operand in call.operands[1:]:
        found = pc.and_kleene(found, scope.where(~scope.mask(pc.invert(found))).value(operand))
    return found


def _or(scope: Scope, call: Call) -> Values:
    found = scope.value(call.operands[0])
    for operand in call.operands[1:]:
        found = pc.or_kleene(found, scope.where(~scope.mask(found)).value(operand))
    return found


def _by_pyarrow(scope: Scope, call: Call) -> Values:
    """`option` is a user's pyarrow expression, and the names by which it knows the operands."""
    expression, names = call.option
    rows = pa.table([np.arange(scope.size), *map(scope.array, call.operands)], ["/", *names])
    holds = np.zeros(scope.size, dtype=bool)
    holds[rows.filter(expression)["/"].to_numpy()] = True
    return pa.array(holds)


# Missing values


def is_missing(scope: Scope, values: Values) -> Array | None:
    """Which rows are null or NaN; or None if none is."""
    if isinstance(values, pa.Array) and pa.types.is_floating(values.type):
        missing = np.isnan(values.to_numpy(zero_copy_only=False))
        return missing if missing.any() else None
    if isinstance(values, pa.Scalar) or (isinstance(values, pa.Array) and values.null_count):
        return scope.mask(pc.is_null(values, nan_is_null=True))
    return None


def _is_null(values: Values) -> Values:
    return pc.is_null(values) if isinstance(values, pa.Array | pa.Scalar) else pa.scalar(False)


def _enough_present(scope: Scope, call: Call) -> Values:
    """`option` is how many of the operands may be missing."""
    counts = np.zeros(scope.size, dtype=np.int32)
    for operand in call.operands:
        if (missing := is_missing(scope, scope.value(operand))) is not None:
            counts += missing
    return pa.array(counts <= call.option)


def _coalesce(scope: Scope, call: Call) -> Values:
    found = scope.array(call.operands[0])
    for operand in call.operands[1:]:
        if found.null_count:
            found = pc.coalesce(decoded(found), decoded(scope.where(scope.mask(found.is_null())).value(operand)))
    return found


def _unless_nan(scope: Scope, call: Call) -> Values:
    values = scope.array(call.operands[0])
    if is_missing(scope, values) is None:
        return values
    is_nan = pc.is_nan(values)
    return pc.if_else(is_nan, scope.where(scope.mask(is_nan)).value(call.operands[1]), values)


def _case(scope: Scope, call: Call) -> Values:
    """The operands are condition, value, condition, value, and so on; and last, perhaps, the value otherwise."""
    branches, operands = [], list(call.operands)
    while len(operands) > 1:
        holds = scope.mask(scope.value(operands.pop(0)))
        branches.append((holds, scope.where(holds).value(operands.pop(0))))
        scope = scope.where(~holds)
    found = scope.value(operands[0]) if operands else pa.scalar(None, TYPES[call.kind])
    for holds, values in reversed(branches):
        if holds.any():
            found = pc.if_else(pa.array(holds), decoded(values), decoded(found))
    return found


# Arithmetic


def _arithmetic(kernel: str, scope: Scope, call: Call) -> Values:
    """An integer that overflows is left to Spark, which wraps it round or raises, as its settings say."""
    operands = [scope.value(each) for each in call.operands]
    if call.kind in FLOATS:
        return getattr(pc, kernel)(*operands)
    return scope.checked(getattr(pc, f"{kernel}_checked"), *operands, why="an integer overflows")


def _divide(scope: Scope, call: Call) -> Values:
    """`option` says whether dividing by zero is an error. Otherwise it gives a null."""
    left, right = map(scope.value, call.operands)
    is_zero = pc.equal(right, 0.0)
    if call.operands[1].inexact:
        _refuse_close(scope, right, pa.scalar(0.0))
    if call.option:
        scope.refuse(is_zero, "it divides by zero")
    return pc.divide(left, _null_if(is_zero, right))


def _log(values: Values) -> Values:
    return pc.ln(_null_if(pc.less_equal(values, 0.0), values))


def _log1p(values: Values) -> Values:
    return pc.log1p(_null_if(pc.less_equal(values, -1.0), values))


def _log_to_base(base: Values, values: Values) -> Values:
    return pc.multiply(_log(values), pc.power(_log(base), -1.0))


def _power(base: Values, exponent: Values) -> Values:
    """Java's differs from C's in that 1 and -1 to an infinite or NaN power are NaN."""
    is_undefined = pc.and_(pc.equal(pc.abs(base), 1.0), pc.invert(pc.is_finite(exponent)))
    return pc.if_else(is_undefined, math.nan, pc.power(base, exponent))


def _cast(scope: Scope, call: Call) -> Values:
    [operand], target = call.operands, TYPES[call.kind]
    values = scope.array(operand)
    if call.kind == "string":
        return _as_text(scope, values)
    if call.kind not in INTEGERS:
        return values.cast(target, safe=False)
    if operand.inexact:
        _refuse_close(scope, values, pc.round(values))
    values = pc.trunc(values) if operand.kind in FLOATS else values
    return scope.checked(lambda each: each.cast(target), values, why=f"a value does not fit a cast to {call.kind}")


def _as_text(scope: Scope, values: pa.Array) -> pa.Array:
    """Of fractions, only the whole numbers are written here, for which Java's spelling is simple."""
    if not pa.types.is_floating(values.type):
        encoded = pc.dictionary_encode(values)
        return pa.DictionaryArray.from_arrays(encoded.indices, encoded.dictionary.cast(pa.string()))
    is_whole = pc.and_(pc.equal(values, pc.trunc(values)), pc.less(pc.abs(values), 1e7))
    scope.refuse(pc.invert(is_whole), "it takes levels from fractions")
    encoded = pc.dictionary_encode(values.cast(pa.float64()))
    return pa.DictionaryArray.from_arrays(
        encoded.indices, pa.array(map(repr, encoded.dictionary.to_pylist()), "string")
    )


# Dates and times


def _date_part(scope: Scope, call: Call) -> Values:
    days = scope.array(call.operands[0])
    scope.refuse(pc.greater(days, LAST_DAY), "it takes a part of a date after the year 9999")
    return DATE_PARTS[call.name](days.view(pa.date32())).cast(pa.int32(), safe=False)


def _of_time(part: Callable[[Array], Array], scope: Scope, call: Call) -> Values:
    """`option` is the Zone. `part` takes the microseconds since 1970 on that zone's clock."""
    times = scope.array(call.operands[0])
    scope.refuse(
        pc.greater_equal(times, call.option.end), "it takes a part of a time too far ahead for its zone's rules"
    )
    found = part(call.option.on_the_clock(times.fill_null(0).to_numpy()))
    return pa.array(found.astype(np.int32), mask=scope.mask(times.is_null()))


# StringIndexer


@dataclass(frozen=True)
class Labels:
    """An indexer's labels, in order. Unless it `keeps` them, it fails on any other value and on a null."""

    texts: Sequence[str]
    keeps: bool = False

    def positions(self, values: pa.Array) -> pa.Array:
        """Null for any other value."""
        texts = pa.array(self.texts, pa.string())

        def look_up(distinct: pa.Array) -> pa.Array:
            try:
                distinct.validate(full=True)
            except pa.ArrowInvalid:
                raise Unreadable("the StringIndexer meets text that is not UTF-8") from None
            return pc.index_in(distinct, value_set=texts)

        return by_distinct_value(look_up, values)


def _index(scope: Scope, call: Call) -> Values:
    positions = call.option.positions(scope.array(call.operands[0]))
    if not call.option.keeps and positions.null_count:
        scope.refuse(positions.is_null(), "the StringIndexer meets a null, or a label that it does not know")
    return positions.fill_null(len(call.option.texts)).cast(pa.float64())


def _is_label(scope: Scope, call: Call) -> Values:
    return call.option.positions(scope.array(call.operands[0])).is_valid()


COMPARISONS = {"EqualTo": "=", "LessThan": "<", "LessThanOrEqual": "<=", "GreaterThan": ">", "GreaterThanOrEqual": ">="}
FUNCTIONS = {
    **{name: Function(partial(_compare, op), "boolean") for name, op in COMPARISONS.items()},
    "EqualNullSafe": Function(_equal_or_both_null, "boolean"),
    "In": Function(_is_in, "boolean"),
    "And": Function(_and, "boolean"),
    "Or": Function(_or, "boolean"),
    "pyarrow": Function(_by_pyarrow, "boolean"),
    "Not": Function(_plain(pc.invert), "boolean"),
    "IsNull": Function(_plain(_is_null), "boolean"),
    "IsNotNull": Function(_plain(lambda values: pc.invert(_is_null(values))), "boolean"),
    "IsNaN": Function(_plain(lambda values: pc.coalesce(pc.is_nan(values), False)), "boolean"),
    "AtLeastNNonNulls": Function(_enough_present, "boolean"),
    "Coalesce": Function(_coalesce),
    "NaNvl": Function(_unless_nan),
    "CaseWhen": Function(_case),
    "If": Function(_case),
    "Add": Function(partial(_arithmetic, "add"), can_fail=True),
    "Subtract": Function(partial(_arithmetic, "subtract"), can_fail=True),
    "Multiply": Function(partial(_arithmetic, "multiply"), can_fail=True),
    "UnaryMinus": Function(partial(_arithmetic, "negate"), can_fail=True),
    "Abs": Function(partial(_arithmetic, "abs"), can_fail=True),
    "Divide": Function(_divide, "double", can_fail=True),
    "Sqrt": Function(_plain(pc.sqrt), "double"),
    "Log": Function(_plain(_log), "double", inexact=True),
    "Log1p": Function(_plain(_log1p), "double", inexact=True),
    "Logarithm": Function(_plain(_log_to_base), "double", inexact=True),
    "Pow": Function(_plain(_power), "double", inexact=True),
    "Cast": Function(_cast, can_fail=True),
    **{name: Function(_date_part, "integer") for name in DATE_PARTS},
    "Hour": Function(partial(_of_time, lambda clock: clock % DAY // (3600 * SECOND)), "integer"),
    "the date of a time": Function(partial(_of_time, lambda clock: clock // DAY), "date"),
    "StringIndexer": Function(_index, "double", can_fail=True),
    "StringIndexer's filter": Function(_is_label, "boolean"),
}


def can_fail(expression: Expression) -> bool:
    """Any feature stage can."""
    computed = (each for each in expression.walk() if not isinstance(each, Column | Literal))
    return any(not isinstance(each, Call) or FUNCTIONS[each.name].can_fail for each in computed)
