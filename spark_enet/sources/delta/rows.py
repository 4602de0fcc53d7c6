"""A task that gives Spark a Delta table's rows, under the table's names and types."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_enet.errors import MARK_CLOSE, MARK_OPEN, InputError
from spark_enet.sources.parquet.reader import ParquetReader

BATCH_ROWS = 10_000


def names_by_id(fields: Iterable[pa.Field]) -> dict[Any, str]:
    return {(each.metadata or {}).get(b"PARQUET:field_id"): each.name for each in fields}


def physical_name(field: Mapping[str, Any], mapping: str, by_id: Mapping[Any, str]) -> str | None:
    """What a file calls a column or a struct's member, given the file's names by field id."""
    if mapping == "id":
        return by_id.get(str(field["metadata"]["delta.columnMapping.id"]).encode())
    return field["metadata"]["delta.columnMapping.physicalName"] if mapping == "name" else field["name"]


@dataclass(frozen=True)
class DeltaRows:
    """The task of `DeltaSource.to_frame`: it gives its files' rows under the table's own names and types."""

    reader: ParquetReader
    schema: pa.Schema
    fields: Sequence[Mapping[str, Any]]
    mapping: str

    def __call__(self, task: int, cores: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        splits = [number for batch in batches for number in batch.column(0).to_pylist()]
        try:
            for piece in (piece for split in splits for piece in self.reader.splits[split]):
                for table in self.reader.read(piece, np.random.default_rng(0)):
                    pairs = zip(self.schema, self.fields, strict=True)
                    columns = [self._conformed(table[each.name], each.type, field["type"]) for each, field in pairs]
                    yield from pa.Table.from_arrays(columns, schema=self.schema).to_batches(BATCH_ROWS)
        except InputError as error:
            raise InputError(f"{MARK_OPEN}{error}{MARK_CLOSE}") from None

    def _conformed(self, values: pa.Array, target: pa.DataType, logged: Any) -> pa.Array:
        """Members of structs are mapped, and added, as columns are."""
        if values.type == pa.null():
            return pa.nulls(len(values), target)
        if pa.types.is_struct(target):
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
