"""Parquet files with columns that Spark cannot read, such as pandas' nanoseconds: the schema of the others."""

import json
import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import types

from spark_enet.runtime.private import spark_type
from spark_enet.sources.parquet.file_table import SPARK_SCHEMA
from spark_enet.sources.parquet.stored_files import StoredFiles
from spark_enet.store.storage import in_parallel

REFUSAL = re.compile("PARQUET_TYPE_|Illegal Parquet type|Parquet type not|UNSUPPORTED_TIME_TYPE|DECIMAL_PRECISION_EXC")
_UNREADABLE = re.compile(r"Time\(|Timestamp.*nano|UUID|Interval|Float16|Decimal\(precision=(39|[4-9]\d)")
_SIGNED = {pa.uint8(): pa.int16(), pa.uint16(): pa.int32(), pa.uint32(): pa.int64(), pa.uint64(): pa.decimal128(20, 0)}


def readable_schema(store: StoredFiles, paths: Sequence[str]) -> tuple[types.StructType, dict[str, str]]:
    """Merged over the files; and the types of the columns that it leaves out."""
    store.stamps(paths if store.storage.is_remote else ())  # by one listing, and not file by file
    found = in_parallel(lambda path: _columns(store, path), paths)
    readable: dict[str, types.DataType] = {}
    unreadable: dict[str, str] = {}
    for fields, left_out in found:
        readable |= {name: type_ for name, type_ in fields.items() if name not in readable}
        unreadable |= left_out
    kept = [types.StructField(name, type_) for name, type_ in readable.items() if name not in unreadable]
    return types.StructType(kept), unreadable


def _columns(store: StoredFiles, path: str) -> tuple[dict[str, types.DataType], dict[str, str]]:
    with store.opened(path) as parquet:
        stored, leaves = parquet.schema_arrow, list(parquet.schema)
    plain = {leaf.path: [leaf] for leaf in leaves}
    written = json.loads((stored.metadata or {}).get(SPARK_SCHEMA, "{}")).get("fields", [])
    vectors = {each["name"]: each for each in written if "VectorUDT" in str(each["type"])}
    fields, unreadable = {}, {}
    for field in stored:
        own = plain.get(field.name) or [leaf for leaf in leaves if leaf.path.startswith(f"{field.name}.")]
        if any(_UNREADABLE.match(str(leaf.logical_type)) for leaf in own):
            unreadable[field.name] = str(field.type)
            continue
        if field.name in vectors:
            fields[field.name] = types.StructField.fromJson(vectors[field.name]).dataType
            continue
        try:
            fields[field.name] = spark_type(_as_stored(field.type, own[0]))
        except TypeError:
            unreadable[field.name] = str(field.type)
    return fields, unreadable


def _as_stored(kind: pa.DataType, leaf: pq.ColumnSchema) -> pa.DataType:
    """The type that Spark takes it for."""
    if isinstance(kind, pa.BaseExtensionType):
        return _as_stored(kind.storage_type, leaf)
    if pa.types.is_list(kind):
        return pa.list_(_as_stored(kind.value_type, leaf))
    if leaf.physical_type == "INT96" and pa.types.is_timestamp(kind):
        return pa.timestamp("us", "UTC")
    return pa.int32() if pa.types.is_null(kind) else _SIGNED.get(kind, kind)
