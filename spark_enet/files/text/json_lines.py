"""JSON Lines. Values are read as strings, so that a stray word is met as it is in CSV."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pyspark.sql import DataFrame

from spark_enet import sql
from spark_enet.errors import InputError
from spark_enet.files.names import distinct_names, folded, shown
from spark_enet.files.options import InputOptions
from spark_enet.files.table import Start
from spark_enet.files.text import lines
from spark_enet.files.text.encodings import Sample
from spark_enet.files.text.lines import LINE
from spark_enet.files.text.records import blank_sql, trim_sql
from spark_enet.files.text.text_table import TextTable, rows_of
from spark_enet.files.written.values import Column, describe_columns
from spark_enet.sql import PADDING
from spark_enet.store.tables import Listing

_MOST_SAMPLED_VALUES = 20_000


def open_json_lines(listing: Listing, options: InputOptions) -> TextTable:
    values: dict[str, list[Any]] = {}
    first: list[dict[str, Any]] = []
    written, complete = [], True
    for sample in lines.samples(listing, options):
        written.append((sample.encoding, sample.line_end))
        complete = complete and sample.complete
        for record in objects(sample):
            if len(first) < _MOST_SAMPLED_VALUES:
                first.append(record)
            for key, value in record.items():
                seen = values.setdefault(key, [])
                if len(seen) >= _MOST_SAMPLED_VALUES:
                    complete = False
                elif value is not None:
                    seen.append(value)
    if not values:
        raise InputError(f"{listing.place} has no rows of data.")
    named = dict(zip(distinct_names(list(values)), values.values(), strict=True))
    if options.decimal == "," or options.thousands == ".":
        _refuse_bare_fractions(values)
    if options.known.decimals:  # JSON's own numbers have a point, whatever the training file had
        bare = {folded(name): "." for name, seen in named.items() if any(type(value) in (int, float) for value in seen)}
        options = replace(options, known=replace(options.known, decimals=options.known.decimals | bare))
    scalars = describe_columns({name: map(_written, seen) for name, seen in named.items()}, options, complete, True)
    described = {name: _nested(seen) or scalars[name] for name, seen in named.items()}

    def parts() -> list[DataFrame]:
        frames = (frame.where(f"NOT {blank_sql(LINE)}") for frame in lines.read_all(listing, written))
        parsed = (frame.selectExpr("*", f"from_json({LINE}, 'map<string,string>') AS __object") for frame in frames)
        return [rows_of(frame, listing, _cells(list(values), bool(options.ignore_late_keys))) for frame in parsed]

    settled = [f"encoding {' and '.join(sorted({encoding for encoding, _ in written}))}"]
    is_all = complete and len(first) < _MOST_SAMPLED_VALUES
    by_name = {name: [_written(row.get(key)) for row in first] for name, key in zip(named, values, strict=True)}
    return TextTable("json", listing, parts, described, options, settled, Start(by_name, is_all))


def objects(sample: Sample) -> Iterator[dict[str, Any]]:
    for number, line in enumerate(sample.lines, 1):
        if not line.strip(PADDING):
            continue
        try:
            record = json.loads(line)
        except (ValueError, RecursionError) as error:
            record, reason = None, getattr(error, "msg", "it cannot be parsed")
        else:
            reason = "it is another kind of value"
        if not isinstance(record, dict):
            advice = "Mend the line, or set --format."
            if line.lstrip().startswith("["):
                advice = "The file looks like one JSON array; `jq -c '.[]'` turns that into JSON Lines."
            raise InputError(
                f"Line {number} of {sample.file}, {shown(line)}, is not a JSON object ({reason}). "
                f"JSON Lines has one whole object on each line. {advice}"
            )
        yield record


def _written(value: Any) -> str:
    if value is None:
        return ""
    return value.strip(PADDING) if isinstance(value, str) else json.dumps(value)


def _refuse_bare_fractions(values: dict[str, list[Any]]) -> None:
    for key, seen in values.items():
        if any(isinstance(value, float) for value in seen):
            raise InputError(f"Key {key!r} holds JSON numbers, which have a decimal point. Leave --decimal out.")


def _nested(values: list[Any]) -> Column | None:
    nested = [value for value in values if isinstance(value, list | dict)]
    if 2 * len(nested) <= len(values):
        return None
    numeric = sum(
        isinstance(value, list) and all(item is None or type(item) in (int, float) for item in value)
        for value in nested
    )
    return Column("vector", "array") if 2 * numeric > len(nested) else Column("other", "string")


def _cells(keys: list[str], ignore_late_keys: bool) -> str:
    known = f"array({', '.join(map(sql.text, keys))})"
    late = f"array_except(map_keys(__object), {known})"
    late_key = sql.fail(
        "'In '",
        lines.FILE,
        sql.text(", the key '"),
        f"{late}[0]",
        sql.text("' first appears after the sampled start. Raise --sample-mb to read it, or pass --ignore-late-keys."),
    )
    # Spark hands on a bare Infinity in quotes.
    infinities = " ".join(f"WHEN '\"{each}\"' THEN '{each}'" for each in ("Infinity", "-Infinity"))
    value = f"CASE v {infinities} ELSE {trim_sql('v')} END"
    # A lookup walks the map, so rows with the usual keys in the usual order go without.
    return (
        f"CASE WHEN __object IS NULL THEN {lines.bad_line('is not a JSON object. Mend it or remove it.')} "
        f"WHEN map_keys(__object) = {known} THEN transform(map_values(__object), v -> {value}) "
        + ("" if ignore_late_keys else f"WHEN size({late}) > 0 THEN {late_key} ")
        + f"ELSE transform(transform({known}, k -> try_element_at(__object, k)), v -> {value}) END"
    )
