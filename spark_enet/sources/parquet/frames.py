"""Parquet files as a DataFrame whose tasks read them with pyarrow, for a Spark that has no connector for them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql.types import StructType

from spark_enet.errors import MARK_CLOSE, MARK_OPEN, InputError, explained
from spark_enet.results.encoding import Features
from spark_enet.runtime.private import arrow_schema
from spark_enet.runtime.session import cores
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.columns.validation import Columns
from spark_enet.sources.parquet.file_table import FileTable, Matcher
from spark_enet.sources.parquet.origins import Origins
from spark_enet.sources.parquet.reader import ParquetReader
from spark_enet.sources.parquet.splits import split_by_files
from spark_enet.sources.query.conditions import Condition
from spark_enet.sources.spark.shipping import frame_made_by
from spark_enet.sources.spark.worker import numbers_in

PARTITION_MB = 128
BATCH_ROWS = 10_000


def frame_of(
    files: FileTable,
    fields: Sequence[Mapping[str, Any]],
    match: Matcher,
    condition: Condition | None = None,
    mapping: str = "none",
) -> DataFrame:
    """`fields` is the table's schema as Spark's JSON has it, and `mapping` is a Delta table's column mapping."""
    names, spark = tuple(field["name"] for field in fields), files.spark
    row_bytes = 8 * len(names) + 8
    splits = split_by_files(files.footers(match), row_bytes, PARTITION_MB, cores(spark))
    columns = Columns(Roles(names, False, names[0]), Features.plain(names))
    reader = ParquetReader(files.store.storage, splits, columns, row_bytes, condition)
    with explained("Spark cannot take the table's columns from Arrow"):
        struct = StructType.fromJson({"fields": [{**field, "nullable": True, "metadata": {}} for field in fields]})
        task = _Rows(reader, arrow_schema(struct), fields, mapping)
    return frame_made_by(spark, task, len(splits), struct)


def names_by_id(fields: Iterable[pa.Field]) -> dict[Any, str]:
    return {(each.metadata or {}).get(b"PARQUET:field_id"): each.name for each in fields}


def physical_name(field: Mapping[str, Any], mapping: str, by_id: Mapping[Any, str]) -> str | None:
    """What a file calls a column or a struct's member, given the file's names by field id."""
    if mapping == "id":
        return by_id.get(str(field["metadata"]["delta.columnMapping.id"]).encode())
    return field["metadata"]["delta.columnMapping.physicalName"] if mapping == "name" else field["name"]


@dataclass(frozen=True)
class _Rows:
    """A task that gives its files' rows under the table's own names and types."""

    reader: ParquetReader
    schema: pa.Schema
    fields: Sequence[Mapping[str, Any]]
    mapping: str

    def __call__(self, task: int, cores: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        splits = numbers_in(batches)
        try:
            with self.reader.files_of(splits) as files:
                for piece in (piece for split in splits for piece in self.reader.splits[split]):
                    for table in self.reader.read(piece, files, np.random.default_rng(0), Origins()):
                        yield from self._conformed_table(table).to_batches(BATCH_ROWS)
        except InputError as error:
            raise InputError(f"{MARK_OPEN}{error}{MARK_CLOSE}") from None

    def _conformed_table(self, table: Mapping[str, pa.Array]) -> pa.Table:
        pairs = zip(self.schema, self.fields, strict=True)
        columns = [self._conformed(table[each.name], each.type, field["type"]) for each, field in pairs]
        return pa.Table.from_arrays(columns, schema=self.schema)

    def _conformed(self, values: pa.Array, target: pa.DataType, logged: Any) -> pa.Array:
        """Members of structs are mapped, and added, as columns are."""
        if values.type == pa.null():
            return pa.nulls(len(values), target)
        if pa.types.is_struct(target):
            logged = logged.get("sqlType", logged)  # a vector is stored as a struct
            members = dict(zip((each.name for each in values.type), values.flatten(), strict=True))
            by_id = names_by_id(values.type)
            found = (
                members.get(physical_name(field, self.mapping, by_id), pa.nulls(len(values)))
                for field in logged["fields"]
            )
            triples = zip(found, target, logged["fields"], strict=True)
            children = [self._conformed(child, each.type, field["type"]) for child, each, field in triples]
            return pa.StructArray.from_arrays(children, fields=list(target), mask=values.is_null())
        if pa.types.is_list(target):
            offsets = np.append(0, np.cumsum(pc.list_value_length(values).fill_null(0))).astype(np.int32)
            items = self._conformed(values.flatten(), target.value_type, logged["elementType"])
            return pa.ListArray.from_arrays(offsets, items, target, mask=values.is_null())
        if pa.types.is_map(target):
            keys = self._conformed(values.keys, target.key_type, logged["keyType"])
            items = self._conformed(values.items, target.item_type, logged["valueType"])
            offsets = pa.array(values.offsets.to_numpy(), mask=np.append(values.is_null().to_numpy(False), False))
            return pa.MapArray.from_arrays(offsets, keys, items).cast(target)
        return values.cast(target, safe=not pa.types.is_timestamp(target))
