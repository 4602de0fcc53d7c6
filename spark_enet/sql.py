"""Quoting for Spark SQL. Expressions are built as text, which takes one call to the JVM however wide they are."""

import json
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any
from zlib import crc32

from spark_enet.errors import MARK_CLOSE, MARK_OPEN, InputError

FEW_KEYS, FEW_ANSI_KEYS, TABLE_KEYS = 16, 100, 120
PADDING = " \t\r\n\x00\xa0\ufeff"  # what is trimmed from a name or a value: exports pad with more than spaces
ENDLESS_PREDICTOR = 600.0  # stands for an infinite intercept, since standard SQL has no infinity
_STRAY_BYTE = "[\udc80-\udcff]"  # as Python holds a byte that is not UTF-8


def name(identifier: str) -> str:
    if re.search(r"\$\{\S+?\}", identifier):  # the parser would substitute it, and might read another column
        raise InputError(f"Spark SQL takes the ${{...}} in the column name {identifier!r} for a variable. Rename it.")
    return "`" + identifier.replace("`", "``") + "`"


def text(value: str) -> str:
    """What an escape means depends on the session, and ${...} is substituted even in quotes: those go as bytes."""
    return f"CAST({_as_bytes(value)} AS STRING)" if re.search(rf"['\\]|\$\{{|{_STRAY_BYTE}", value) else f"'{value}'"


def _as_bytes(value: str) -> str:
    return f"X'{value.encode(errors='surrogateescape').hex()}'"


def _ansi_text(value: str) -> str:
    if re.search(_STRAY_BYTE, value):
        return f"CAST({_as_bytes(value)} AS VARCHAR)"
    return "'" + value.replace("'", "''") + "'"


def number(value: float) -> str:
    return f"{float(value)!r}D" if math.isfinite(value) else f"double('{value}')"


def fail(*parts: str) -> str:
    """An expression that raises the concatenated SQL `parts`; `errors.plain_errors` recovers the message."""
    return f"raise_error(concat({', '.join([text(MARK_OPEN), *parts, text(MARK_CLOSE)])}))"


def is_missing(value: str) -> str:
    """Whether a number is null or NaN."""
    return f"isnan(coalesce(CAST({value} AS DOUBLE), double('NaN')))"


def unused_prefix(prefix: str, columns: Sequence[str]) -> str:
    """For scratch columns: that prefix, with underscores added until none of the columns begins with it."""
    while any(column.lower().startswith(prefix) for column in columns):
        prefix += "_"
    return prefix


def total(terms: Sequence[str]) -> str:
    """A sum as a balanced tree: a chain of thousands of terms overflows the planner's stack."""
    if len(terms) <= 4:
        return "(" + " + ".join(terms) + ")"
    half = len(terms) // 2
    return f"({total(terms[:half])} + {total(terms[half:])})"


@dataclass(frozen=True)
class Dialect:
    name: Callable[[str], str]
    text: Callable[[str], str]
    number: Callable[[float], str]
    as_double: Callable[[str], str]
    as_text: Callable[[str], str]
    look_up: Callable[[str, Mapping[str, float]], str]  # null where no key matches
    first_index: int
    trim: Callable[[str], str]
    trim_end: Callable[[str, str], str]
    filled: Callable[[str, str], str]  # a double, with another in place of a null or NaN
    inverse_links: Mapping[str, Callable[[str], str]]  # by the link's name: the mean, from the linear predictor
    has_few_spellings: Callable[[str], str] | None = None  # whether a column is of numbers or booleans, if SQL can tell


def constant(value: Any, kind: str) -> str:
    """A large array or map as one literal, which the parser passes over and the optimizer builds once."""
    as_json = json.dumps(value, ensure_ascii=False, separators=(",", ":"))
    return f"from_json({text(as_json)}, '{kind}', map('mode', 'FAILFAST'))"


def _in_map(key: str, pairs: Mapping[str, float]) -> str:
    """Spark searches a map from its start, so a long one is cut into short ones by a hash of the key."""
    if len(pairs) <= FEW_KEYS:
        return f"try_element_at(map({', '.join(f'{text(k)}, {number(v)}' for k, v in pairs.items())}), {key})"
    if re.search(_STRAY_BYTE, "".join(pairs)):  # JSON cannot hold them
        key, pairs = f"hex({key})", {k.encode(errors="surrogateescape").hex().upper(): v for k, v in pairs.items()}
    buckets: list[dict[str, float]] = [{} for _ in range(len(pairs) // 4)]
    for each, value in pairs.items():
        buckets[crc32(each.encode()) % len(buckets)][each] = value
    bucket = f"CAST(crc32(CAST({key} AS BINARY)) % {len(buckets)} AS INT)"
    return f"try_element_at({constant(buckets, 'array<map<string,double>>')}[{bucket}], {key})"


def _in_cases(key: str, pairs: Mapping[str, float], start: int | None = None) -> str:
    """Many keys are told apart a character at a time, down to short tables: SQLite is slow to prepare many WHENs.

    Only equality is used, as the order of texts depends on a locale.
    """
    if len(pairs) <= FEW_ANSI_KEYS and start is None:
        return f"CASE {key} {' '.join(f'WHEN {_ansi_text(k)} THEN {v:.16e}' for k, v in pairs.items())} END"
    if len(pairs) <= TABLE_KEYS or re.search(_STRAY_BYTE, "".join(pairs)):
        rows = ", ".join(f"({_ansi_text(k)}, {v:.16e})" for k, v in pairs.items())
        table = f"WITH enet_levels(enet_level, enet_effect) AS (VALUES {rows})"
        return f"({table} SELECT enet_effect FROM enet_levels WHERE enet_level = {key})"
    at = next(at for at in count(start or 0) if len({each[at : at + 1] for each in pairs}) > 1)
    groups: dict[str, dict[str, float]] = {}
    for each, value in pairs.items():
        groups.setdefault(each[at : at + 1], {})[each] = value
    branches = (f"WHEN {_ansi_text(letter)} THEN {_in_cases(key, group, at + 1)}" for letter, group in groups.items())
    return f"CASE substr({key}, {at + 1}, 1) {' '.join(branches)} END"


SPARK = Dialect(
    name=name,
    text=text,
    number=number,
    as_double="CAST({} AS DOUBLE)".format,
    as_text="CAST({} AS STRING)".format,
    look_up=_in_map,
    first_index=0,
    trim=lambda value: f"btrim({value}, CAST({_as_bytes(PADDING)} AS STRING))",
    trim_end="trim(TRAILING '{1}' FROM {0})".format,
    filled="coalesce(nanvl({0}, NULL), {1})".format,
    inverse_links={"identity": str, "log": "exp({})".format, "logit": "(1 / (1 + exp(-{})))".format},
    has_few_spellings="typeof({}) RLIKE '^([a-z]*int|float|double|boolean)$'".format,
)
ANSI = Dialect(
    name=lambda identifier: '"' + identifier.replace('"', '""') + '"',
    text=_ansi_text,
    number=lambda value: f"{math.copysign(ENDLESS_PREDICTOR, value) if math.isinf(value) else value:.16e}",
    as_double="CAST({} AS DOUBLE PRECISION)".format,
    as_text="CAST({} AS VARCHAR)".format,
    look_up=_in_cases,
    first_index=1,
    trim=lambda value: f"trim({value}, {_ansi_text(PADDING.replace(chr(0), ''))})",  # a statement cannot hold a NUL
    trim_end="rtrim({0}, '{1}')".format,
    filled="CASE WHEN 1 / (abs({0}) + 1) <= 1 THEN {0} ELSE {1} END".format,  # there is no standard test for NaN
    # PostgreSQL's exp fails where it overflows, and tanh never does.
    inverse_links={"identity": str, "log": "exp({})".format, "logit": "((1 + tanh({} / 2)) / 2)".format},
)
