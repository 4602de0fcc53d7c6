"""Outputs appear only when they are complete. Each is checked again as it is written, since a fit takes time."""

from __future__ import annotations

import re
import uuid
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from pyspark.sql import DataFrame, DataFrameWriter, types
from pyspark.sql import functions as F

from spark_enet import sql
from spark_enet.errors import InputError, SparkEnetError, explained, logger
from spark_enet.runtime.handles import hadoop_path
from spark_enet.runtime.session import named_stage
from spark_enet.store import documents, local, staging
from spark_enet.store.checks import check_csv, check_file, check_model, check_table, exists_error
from spark_enet.store.paths import Place

if TYPE_CHECKING:
    from pyspark.ml.util import MLWriter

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
    check_table(output, overwrite)
    write_whole(frame.write.format("parquet"), output, overwrite)


def write_whole(writer: DataFrameWriter, output: Place, overwrite: bool | None, *, one_file: bool = False) -> bool:
    """To a hidden folder beside the output, which is renamed, or whose one file is. On Connect, in place: False."""
    if output.is_beyond_spark:
        with named_stage(output.spark, "write"), staging.uploading(output, one_file=one_file) as folder:
            writer.save(folder.uri)
        return True
    hidden = (output.parent / f".{output.name}.{uuid.uuid4().hex}.{end}" for end in ("tmp", "old"))
    found = [each for place in (output, *hidden) if (each := hadoop_path(output.spark, place.uri))]
    with named_stage(output.spark, "write"):
        if not found:
            writer.mode("overwrite" if overwrite else "error").save(output.uri)
            return False
        (filesystem, target), (_, draft), (_, old) = found
        try:
            writer.save(draft.toString())
            finished = draft
            if one_file:
                paths = (status.getPath() for status in filesystem.listStatus(draft))
                [finished] = (path for path in paths if path.getName().startswith("part-"))
                filesystem.delete(draft.suffix(f"/.{finished.getName()}.crc"), False)  # it would outlive an edit
            if filesystem.exists(target) and not (overwrite and filesystem.rename(target, old)):
                raise exists_error(output)
            if not filesystem.rename(finished, target):
                filesystem.rename(old, target)
                raise SparkEnetError(f"The filesystem refused to rename the finished table to {output}.")
            filesystem.delete(old, True)
        finally:
            with suppress(Exception):
                filesystem.delete(draft, True)
    return True


def write_text(place: Place, text: str) -> None:
    """Where Spark's own writers reach the place, off this machine's disk, it becomes a folder as theirs would be."""
    check_file(place, begins=text[:TELLING_START])
    if place.on_disk or (place.storage is not None and _takes_one_file(place)):
        return documents.write_bytes(place, f"{text}\n".encode())
    place.either_way(lambda storage: documents.replace_part(place, text), lambda: _put(place, text))


def _takes_one_file(place: Place) -> bool:
    """What is there already keeps its form."""
    if place.exists():
        return place.is_file()
    return place.access.is_respelled or not place.access.spark_reaches


def _put(folder: Place, text: str | None) -> None:
    frame = folder.spark.range(0 if text is None else 1).select(F.lit(text or ""))
    with explained(f"Cannot write {folder}"):
        frame.coalesce(1).write.mode("overwrite").text(folder.uri, compression="none")


def write_model(place: Place, text: str, *, overwrite: bool) -> None:
    """Files in the folder that are no part of a saved model are left alone."""
    check_model(place, overwrite)
    if place.on_disk and not place.exists():
        with local.replacing(Path(place.path)) as folder:
            return documents.replace_part(Place.of(None, folder) / local.METADATA, text)
    place.either_way(
        lambda storage: documents.replace_part(place / local.METADATA, text),
        lambda: _write_model_by_spark(place, text, exists=overwrite and place.exists()),
    )


def _write_model_by_spark(place: Place, text: str, *, exists: bool) -> None:
    """Spark's writers have no atomic rename. So the new text is first completed in `pending`, then written over
    `metadata`. A reader takes `metadata` if it is there, and otherwise `pending`.
    """
    metadata, pending = place / local.METADATA, place / local.PENDING
    # Without metadata, `pending` holds the only whole model, from a save that died.
    if exists and metadata.first_line() is not None:
        _put(pending, text)
    _put(metadata, text)
    if exists:
        _put(pending, None)


def write_spark_model(place: Place, metadata: str, data: DataFrame) -> None:
    """In the format of Spark's own models, at a new place."""
    check_table(place, overwrite=False)
    data.coalesce(1).write.parquet((place / "data").uri)
    _put(place / local.METADATA, metadata)


def export_model(place: Place, writer: MLWriter, *, overwrite: bool) -> None:
    """Through one of Spark's writers, which deletes whatever is there: so that must be an earlier export."""
    check_table(place, overwrite)
    if overwrite and any(name.startswith("part-") and name != "part-00000" for name in place.names()):
        raise InputError(f"{place} holds a table, not an exported model. Move it, or write elsewhere.")
    with explained(f"Cannot write {place}"):
        (writer.overwrite() if overwrite else writer).save(place.uri)


def write_csv(frame: DataFrame, output: Place, overwrite: bool | None) -> None:
    """As one CSV file, in which no text passes for a spreadsheet's formula. `frame` has one partition."""
    check_csv(output, overwrite)
    fields = frame.schema.fields
    cells = [_csv_cell(f"_{at}", field.dataType) for at, field in enumerate(fields)]
    names = ["'" * bool(re.search(_FORMULA, field.name)) + field.name for field in fields]
    safe = frame.toDF(*(f"_{at}" for at in range(len(fields)))).selectExpr(*cells).toDF(*names)
    if not write_whole(safe.write.format("csv").options(**_CSV_OPTIONS), output, overwrite, one_file=True):
        logger.warning("warning: Spark Connect cannot rename, so %s is a folder that holds the one CSV file.", output)


def _csv_cell(value: str, kind: types.DataType) -> str:
    if isinstance(kind, types.NumericType | types.BooleanType):
        return value
    if isinstance(kind, types.ArrayType | types.MapType | types.StructType | types.UserDefinedType):
        return f"string({value})" if isinstance(kind, types.UserDefinedType) else f"to_json({value})"
    text = f"hex({value})" if isinstance(kind, types.BinaryType) else f"string({value})"
    return f"IF({text} RLIKE {sql.text(_FORMULA)}, concat({sql.text(chr(39))}, {text}), {text})"
