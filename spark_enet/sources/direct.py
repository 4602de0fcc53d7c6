"""A DataFrame that is no more than columns of Parquet files, read in the tasks. Any doubt raises Unreadable."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame

from spark_enet.errors import InputError, Unreadable, first_line
from spark_enet.limits import check_width
from spark_enet.results.encoding import Features
from spark_enet.runtime.plans import INTEGERS, PlainRead, Stored, plain_read
from spark_enet.sources.base import Reading
from spark_enet.sources.columns import schema
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.parquet.file_table import FileTable, once_a_schema
from spark_enet.sources.parquet.reader import kind_of
from spark_enet.sources.parquet.scan import BoundParquet
from spark_enet.sources.spark.dataframe import schema_of
from spark_enet.store.direct import listed_for_arrow

# Decimals are not here, since Spark and pyarrow may round them to different doubles.
_NUMBERS = {
    "byte": pa.int8(),
    "short": pa.int16(),
    "integer": pa.int32(),
    "long": pa.int64(),
    "float": pa.float32(),
    "double": pa.float64(),
    "boolean": pa.bool_(),
}
_PLAIN = {**_NUMBERS, "string": pa.string()}


def bind_directly(frame: DataFrame, roles: Roles, features: Features | None) -> BoundParquet:
    table = schema_of(frame)
    roles = table.resolve(roles)
    first, names = (
        table.require(roles.features[0], "column", *schema.KINDS),
        [*dict.fromkeys([*roles.features, *roles.scalars])],
    )
    read = plain_read(frame, names)
    # An input of the assembler, or a column that must be present, gets a name that no role can have.
    columns = {name: each for name, each in zip(names, read.columns, strict=True) if isinstance(each, Stored)}
    joined = read.columns[0] if isinstance(read.columns[0], list) else []
    assembled, present = ([f"\0{each.name}" for each in group] for group in (joined, read.present))
    columns |= dict(zip([*assembled, *present], [*joined, *read.present], strict=True))
    _require_plain(columns, roles, joined)
    if joined:
        check_width(len(joined))
        features = features or Features.packed(first.name, len(joined), first.attribute_names())
        if features.width != len(joined):
            raise Unreadable("its vectors do not have the model's width")
    files = _files(frame, read, columns)
    in_files = {name: each for name, each in columns.items() if not each.is_partition}
    footers = files.footers(
        once_a_schema(lambda path, stored: _match(in_files, path, stored)),
        first.name if roles.vector and not joined else None,
    )
    strict = read.strict and not set(assembled) <= set(present)
    return files.source(footers, roles, features, first, assembled=assembled, strict=strict, present=present)


def _require_plain(columns: Mapping[str, Stored], roles: Roles, joined: Sequence[Stored]) -> None:
    for name, column in columns.items():
        kinds = [str(column.kind), *column.casts]
        if name in roles.categorical:  # its text must be the stored value's
            plain = set(kinds) <= set(INTEGERS) or set(kinds) in ({"string"}, {"boolean"})
        else:
            plain = kinds[0] in _PLAIN or (roles.vector and not joined and name == roles.features[0])
        if not plain:
            raise Unreadable(f"column {column.name!r} has a type that only Spark reads exactly")


def _files(frame: DataFrame, read: PlainRead, columns: Mapping[str, Stored]) -> FileTable:
    if not read.files or len({uri for uri, _ in read.files}) < len(read.files):
        raise Unreadable("it has no files, or one twice")
    try:
        filesystem, paths = listed_for_arrow(frame.sparkSession, [uri for uri, _ in read.files])
    except InputError as error:
        raise Unreadable(first_line(error).partition(". Pass filesystem=")[0]) from None
    partitions = {
        name: pa.array(read.partitions[each.name], _PLAIN[each.kind])
        for name, each in columns.items()
        if each.is_partition
    }
    sizes = {path: size for path, (_, size) in zip(paths, read.files, strict=True)}
    return FileTable(frame.sparkSession, filesystem, paths, partitions, Reading("direct"), sizes=sizes)


def _match(columns: Mapping[str, Stored], path: str, stored: pa.Schema) -> dict[str, str | None]:
    """Each column must be there once, with the very name and type that Spark expects."""
    alike, types = Counter(name.lower() for name in stored.names), dict(zip(stored.names, stored.types, strict=True))
    for column in columns.values():
        if column.name not in types or alike[column.name.lower()] > 1 or not _is(types[column.name], column.kind):
            raise Unreadable(f"{path} lacks column {column.name!r}, or has it with another type")
    return {name: column.name for name, column in columns.items() if name != column.name}


def _is(found: pa.DataType, kind: Any) -> bool:
    if pa.types.is_dictionary(found):
        return _is(found.value_type, kind)
    if isinstance(kind, str):
        return found == _PLAIN.get(kind) or (kind == "string" and found == pa.large_string())
    if kind["type"] == "array":
        return kind_of(found) == schema.ARRAY and _is(found.value_type, kind["elementType"])
    return kind_of(found) == schema.VECTOR and found["values"].type.value_type == pa.float64()
