"""Delta tables whose logs are written here, from the protocol, with what deltalake's own writer cannot do."""

import json
import os
import struct
import uuid
import zlib
from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq

TYPES = {
    "long": pa.int64(),
    "integer": pa.int32(),
    "short": pa.int16(),
    "double": pa.float64(),
    "float": pa.float32(),
    "string": pa.string(),
    "boolean": pa.bool_(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us", "UTC"),
    "timestamp_ntz": pa.timestamp("us"),
    "decimal(7,2)": pa.decimal128(7, 2),
}
FEATURES = ["columnMapping", "deletionVectors", "timestampNtz"]
PROTOCOL = {"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": FEATURES, "writerFeatures": FEATURES}


@dataclass(frozen=True)
class Column:
    name: str
    kind: str
    physical: str


@dataclass(frozen=True)
class File:
    """`values` has a list for each stored column, and `partition` a text or None for each of the others."""

    values: dict
    partition: dict = field(default_factory=dict)
    deleted: tuple = ()
    has_statistics: bool = True


def partition_text(value):
    if isinstance(value, datetime):
        return value.isoformat("T").replace("+00:00", "Z") if value.tzinfo else value.isoformat(" ")
    return None if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def _statistic(value):
    """Times are cut to the millisecond, as Spark's writer does."""
    if isinstance(value, datetime):
        return value.isoformat("T", "milliseconds").replace("+00:00", "Z")
    return str(value) if isinstance(value, date) else float(value) if isinstance(value, Decimal) else value


def _deletion_vector(folder, rows):
    """A file with one portable 64-bit roaring bitmap, of one array container."""
    container = struct.pack(f"<IIHHI{len(rows)}H", 12346, 1, 0, len(rows) - 1, 16, *sorted(rows))
    data = struct.pack("<IQI", 1681511377, 1, 0) + container
    path = folder / f"deletion_vector_{uuid.uuid4()}.bin"
    path.write_bytes(b"\x01" + struct.pack(">I", len(data)) + data + struct.pack(">I", zlib.crc32(data)))
    place = {"storageType": "p", "pathOrInlineDv": path.as_uri(), "offset": 1}
    return {**place, "sizeInBytes": len(data), "cardinality": len(rows)}


def add_action(folder, name, columns, file, mapping="none"):
    physical = {column.name: column.name if mapping == "none" else column.physical for column in columns}
    fields = [
        pa.field(physical[column.name], TYPES[column.kind], metadata={"PARQUET:field_id": str(at + 1)})
        for at, column in enumerate(columns)
        if column.name in file.values
    ]
    table = pa.table({physical[name]: values for name, values in file.values.items()}, pa.schema(fields))
    pq.write_table(table, folder / name, row_group_size=3)
    statistics = {"numRecords": len(table), "minValues": {}, "maxValues": {}, "nullCount": {}}
    for own in table.column_names if file.has_statistics else ():
        present = table[own].drop_null().to_pylist()
        statistics["nullCount"][own] = table[own].null_count
        if present and not isinstance(present[0], bool):
            statistics["minValues"][own] = _statistic(min(present))
            statistics["maxValues"][own] = _statistic(max(present))
    add = {"path": name, "size": (folder / name).stat().st_size, "modificationTime": 1, "dataChange": True}
    add |= {"partitionValues": {physical[key]: text for key, text in file.partition.items()}}
    add |= {"deletionVector": _deletion_vector(folder, file.deleted)} if file.deleted else {}
    return {"add": {**add, "stats": json.dumps(statistics)}}


def metadata_action(columns, partitions=(), mapping="none", configuration=None):
    fields = []
    for at, column in enumerate(columns):
        mapped = {"delta.columnMapping.id": at + 1, "delta.columnMapping.physicalName": column.physical}
        metadata = {} if mapping == "none" else mapped
        fields.append({"name": column.name, "type": column.kind, "nullable": True, "metadata": metadata})
    mode = {"delta.columnMapping.mode": mapping, "delta.columnMapping.maxColumnId": str(len(columns))}
    table = {"id": "t", "format": {"provider": "parquet", "options": {}}, "partitionColumns": list(partitions)}
    schema = json.dumps({"type": "struct", "fields": fields})
    return {"metaData": {**table, "schemaString": schema, "configuration": mode | (configuration or {})}}


def commit(folder, version, actions, modified=None):
    """`modified` is the file's time, in seconds."""
    path = folder / "_delta_log" / f"{version:020d}.json"
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(map(json.dumps, actions)))
    if modified is not None:
        os.utime(path, (modified, modified))


def write_table(folder, columns, files, mapping="none"):
    adds = [add_action(folder, f"{at}.parquet", columns, file, mapping) for at, file in enumerate(files)]
    commit(folder, 0, [{"protocol": PROTOCOL}, metadata_action(columns, files[0].partition, mapping), *adds])
    return str(folder)
