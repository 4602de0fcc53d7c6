"""Outputs appear only when they are complete. Each is checked again as it is written, since a fit takes time."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa
from pyspark.sql import DataFrame, types

from spark_enet import sql
from spark_enet.errors import InputError, explained, logger
from spark_enet.runtime.session import named_stage, runs_on_this_machine
from spark_enet.store import documents, local, swap
from spark_enet.store.arrow import in_parallel
from spark_enet.store.checks import check_csv, check_file, check_model, check_table
from spark_enet.store.globs import literal
from spark_enet.store.paths import Place
from spark_enet.store.spark import SparkStore
from spark_enet.store.tables import no_connector_error

if TYPE_CHECKING:
    from pyspark.ml.util import MLWriter

Check = Callable[[], None]  # raises unless the output may be replaced

TELLING_START = 9  # characters that tell a run record or a report from any other text
# Java and Python read it alike. A signed number is left as it is.
_FORMULA = r"^(?![-+][0-9.,]*[0-9](?:[eE][-+]?[0-9]+)?%?$)(?:[\t\r]|\s*[-=+@\uff0b\uff0d\uff1d\uff20])"
_CSV_OPTIONS: dict[str, str | bool] = {
    "header": True,
    "escape": '"',
    "emptyValue": "",
    "compression": "none",
    "lineSep": "\n",
}
_CSV_OPTIONS |= {"ignoreLeadingWhiteSpace": False, "ignoreTrailingWhiteSpace": False}


def write_table(frame: DataFrame, output: Place, overwrite: bool | None) -> None:
    _write_frame(frame, output, "parquet", partial(check_table, output, overwrite))


def _write_frame(frame: DataFrame, output: Place, format: str, check: Check) -> None:
    """CSV becomes one file, wherever files can be moved."""
    is_csv = format == "csv"
    if output.root == "dbfs:":  # a mount may be slow to show what Spark has written
        output = output.through_spark() or output

    def save(rows: DataFrame, place: Place, mode: str = "error") -> None:
        rows.write.format(format).options(**(_CSV_OPTIONS if is_csv else {})).mode(mode).save(place.uri)

    def copy(draft: Place) -> None:
        rows = output.spark.read.parquet(literal(draft.uri))
        save(rows.coalesce(1).sortWithinPartitions("_metadata.row_index") if is_csv else rows, output, "overwrite")

    with named_stage(output.spark, "write"):
        if swap.can_move(output):
            _replace(output, partial(save, frame), check, one_file=is_csv)
        elif output.exists():
            swap.replace_by_copying(output, _then(check, lambda draft: frame.write.parquet(draft.uri)), copy)
        else:
            swap.write_in_place(output, partial(save, frame))


def _replace(output: Place, save: swap.Write, check: Check, *, one_file: bool = False) -> None:
    """`save` has Spark write a folder. That, or its one file, takes the place of the output."""
    if output.through_spark():
        swap.replace_by_moving(output, _then(check, partial(_save_one_file, save) if one_file else save))
    elif one_file and not output.names():  # a store replaces one file in one step
        _upload(_then(check, save), output, one_file=True)
    else:
        swap.replace_by_moving(output, _then(check, partial(_upload, save, one_file=one_file)))


def _then(check: Check, write: swap.Write) -> swap.Write:
    """Something may be put at the output while the rows are computed, so it is checked after that."""

    def checked(draft: Place) -> None:
        write(draft)
        check()

    return checked


def _save_one_file(save: swap.Write, file: Place) -> None:
    save(folder := file.parent / "parts")
    [part] = folder.files() or []
    swap.mover_for(file).delete((folder / f".{part.name}.crc").path)  # it would outlive an edit
    swap.mover_for(file).move(part.path, file.path)


def _upload(save: swap.Write, target: Place, *, one_file: bool) -> None:
    """Spark has no connector for the target. Where it runs on this machine, its files pass through the disk."""

    def upload(file: Path) -> None:
        with pa.memory_map(str(file)) as content:
            place = target if one_file else target / str(file.relative_to(folder))
            target.store.write(place.path, content.read_buffer())

    if not runs_on_this_machine(target.spark):
        raise no_connector_error(target.root, "write")
    with tempfile.TemporaryDirectory(prefix="spark-enet-") as scratch:
        save(Place.of(target.spark, f"file:{(folder := Path(scratch, 'table'))}"))
        in_parallel(upload, (file for file in folder.rglob("[!._]*") if file.is_file()))
        if not one_file and (folder / local.SUCCESS).exists():
            upload(folder / local.SUCCESS)


def write_text(place: Place, text: str) -> None:
    """Where Spark's own writers reach the place, off this machine's disk, it becomes a folder as theirs would be."""

    def save(folder: Place) -> None:
        folder.store.write_text(folder.path, text)

    check_file(place, begins=text[:TELLING_START])
    if place.on_disk or _takes_one_file(place):
        with documents.writing(place) as file:
            file.write(f"{text}\n".encode())
    elif not isinstance(place.store, SparkStore) or not place.exists():
        save(place)
    elif swap.can_move(place):  # Spark's writers would delete the old text first
        swap.replace_by_moving(place, save)
    else:
        swap.replace_by_copying(place, save, lambda draft: save(place))


def _takes_one_file(place: Place) -> bool:
    """What is there already keeps its form."""
    if isinstance(place.store, SparkStore) and not place.store.can_move:
        return False
    return place.is_file() if place.exists() else place.is_respelled or place.through_spark() is None


def write_model(place: Place, text: str, *, overwrite: bool) -> None:
    """Files in the folder that are no part of a saved model are left alone.

    Spark's writers delete a folder before they write it. So through Spark the new text is first completed in `pending`,
    and then written over `metadata`. A reader takes `metadata` if it is there, and otherwise `pending`.
    """
    exists = check_model(place, overwrite)
    if place.on_disk and not exists:
        return local.write(Path(place.path), f"{text}\n".encode(), inside=f"{local.METADATA}/{local.FIRST_PART}")
    store, metadata, pending = place.store, place / local.METADATA, place / local.PENDING
    is_at_risk = exists and isinstance(store, SparkStore)
    if is_at_risk and metadata.text():  # without metadata, `pending` holds the only whole model, from a save that died
        store.write_text(pending.path, text)
    store.write_text(metadata.path, text)
    if is_at_risk:
        store.delete(pending.path)


def write_spark_model(place: Place, metadata: str, data: DataFrame) -> None:
    """In the format of Spark's own models, at a new place."""
    check_table(place, overwrite=False)
    data.coalesce(1).write.parquet((place / "data").uri)
    SparkStore(place.spark, place.root).write_text((place / local.METADATA).path, metadata)


def export_model(place: Place, writer: MLWriter, *, overwrite: bool) -> None:
    """Through one of Spark's writers. Whatever is there must be an earlier export."""
    check_table(place, overwrite)
    if overwrite and any(name.startswith("part-") and name != "part-00000" for name in place.names()):
        raise InputError(f"{place} holds a table, not an exported model. Move it, or write elsewhere.")
    with explained(f"Cannot write {place}"):
        _replace(place, lambda draft: writer.save(draft.uri), partial(check_table, place, overwrite))


def write_csv(frame: DataFrame, output: Place, overwrite: bool | None) -> None:
    """As one CSV file, in which no text passes for a spreadsheet's formula. `frame` has one partition."""
    fields = frame.schema.fields
    cells = [_csv_cell(f"_{at}", field.dataType) for at, field in enumerate(fields)]
    names = ["'" * bool(re.search(_FORMULA, field.name)) + field.name for field in fields]
    safe = frame.toDF(*(f"_{at}" for at in range(len(fields)))).selectExpr(*cells).toDF(*names)
    _write_frame(safe, output, "csv", partial(check_csv, output, overwrite))
    if not swap.can_move(output):
        logger.warning("warning: Spark Connect cannot rename, so %s is a folder that holds the one CSV file.", output)


def _csv_cell(value: str, kind: types.DataType) -> str:
    if isinstance(kind, types.NumericType | types.BooleanType):
        return value
    if isinstance(kind, types.ArrayType | types.MapType | types.StructType | types.UserDefinedType):
        return f"string({value})" if isinstance(kind, types.UserDefinedType) else f"to_json({value})"
    text = f"hex({value})" if isinstance(kind, types.BinaryType) else f"string({value})"
    return f"IF({text} RLIKE {sql.text(_FORMULA)}, concat({sql.text(chr(39))}, {text}), {text})"
