"""A partition's random numbers, in a form small enough to send back, so that later scans need not sort it again.

A split or a fold only compares a random number with a few constants. So it is enough to know between which of those
each number lies, and any one number from there can stand for it.
"""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.sources.query.expressions import COMPARISONS
from spark_enet.sources.query.running import Outcomes
from spark_enet.sources.query.tree import Call, Column, Expression, Filter, Literal, Query, Random

MOST_CONSTANTS = 127  # so that a code fits a byte


@dataclass(frozen=True)
class Coded:
    """Each row's code, compressed; and a number for each code."""

    codes: bytes
    numbers: Array

    @classmethod
    def of(cls, values: Array, constants: set[float]) -> Coded:
        """A constant itself has a code, as has each stretch between two."""
        codes, numbers = np.zeros(len(values), dtype=np.uint8), np.zeros(2 * len(constants) + 1)
        for constant in constants:
            codes += values >= constant
            codes += values > constant
        numbers[codes] = values
        return cls(zlib.compress(codes.tobytes(), 1), numbers)

    def values(self) -> Array:
        return self.numbers[np.frombuffer(zlib.decompress(self.codes), dtype=np.uint8)]


Remembered = Mapping[int, Coded]  # by the position of each Random step


def remembered(query: Query, outcomes: Outcomes) -> Remembered | None:
    """None if some random number is needed as it is."""
    found = {}
    for at, step in enumerate(query.steps):
        if isinstance(step, Random):
            if (constants := _compared_with(query, step.number)) is None or len(constants) > MOST_CONSTANTS:
                return None
            found[at] = Coded.of(outcomes[at], constants)
    return found


def recalled(known: Remembered) -> Outcomes:
    """The filters' outcomes follow from these."""
    return {at: coded.values() for at, coded in known.items()}


def _compared_with(query: Query, number: int) -> set[float] | None:
    """The constants that a column is compared with; or None, if it has any other use."""

    def is_it(expression: Expression) -> bool:
        return isinstance(column := query.resolved(expression), Column) and column.number == number

    if any(map(is_it, query.outputs.values())):
        return None
    roots = [*query.definitions.values(), *(step.condition for step in query.steps if isinstance(step, Filter))]
    constants = set()
    for user in (each for root in roots for each in root.walk() if any(map(is_it, each.operands))):
        values = [each.value for each in user.operands if isinstance(each, Literal) and each.value is not None]
        if not isinstance(user, Call) or user.name not in COMPARISONS or not values:
            return None
        constants.update(values)
    return constants
