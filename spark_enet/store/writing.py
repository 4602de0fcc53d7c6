"""Outputs appear only when they are complete. Each is checked again as it is written, since a fit takes time."""

from __future__ import annotations

import uuid
from contextlib import nullcontext, suppress
from dataclasses import replace
from glob import glob
from pathlib import Path
from typing import TYPE_CHECKING

from pyspark.sql import DataFrame, DataFrameWriter
from pyspark.sql import functions as F

from spark_enet.errors import InputError, SparkEnetError, explained
from spark_enet.runtime.private import hadoop_path
from spark_enet.runtime.session import named_stage
from spark_enet.store import local
from spark_enet.store.checks import check_file, check_model, check_table, exists_error
from spark_enet.store.paths import Place

if TYPE_CHECKING:
    from pyspark.ml.util import MLWriter

TELLING_START = 9  # characters that tell a run record or a report from any other text


def write_table(frame: DataFrame, output: Place, overwrite: bool | None) -> None:
    check_table(output, overwrite)
    write_whole(frame.write.format("parquet"), output, overwrite)


def write_whole(writer: DataFrameWriter, output: Place, overwrite: bool | None, *, one_file: bool = False) -> bool:
    """To a hidden folder beside the output, which is renamed, or whose one file is. On Connect, in place: False."""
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
    """Off this machine's disk the place becomes a folder that holds the text."""
    check_file(place, begins=text[:TELLING_START])
    if not place.on_disk:
        return _put(place, text)
    with local.replacing(Path(place.path)) as draft:
        draft.write_text(f"{text}\n", encoding="utf-8")


def _put(folder: Place, text: str | None) -> None:
    frame = folder.spark.range(0 if text is None else 1).select(F.lit(text or ""))
    with explained(f"Cannot write {folder}"):
        frame.coalesce(1).write.mode("overwrite").text(folder.uri, compression="none")


def read_model(place: Place) -> str:
    if place.on_disk and not (place.spark and local.needs_hadoop(Path(place.path))):
        return local.read_model(place.path)
    if text := _first_line(place):
        return text
    raise InputError(f"There is no saved model at {place}: its {local.METADATA} is missing or empty.")


def _first_line(place: Place) -> str | None:
    return (place / local.METADATA).first_line() or (place / local.PENDING).first_line()


def saved_text(place: Place) -> str | None:
    """As `read_model`, but None where nothing is saved."""
    if not place.on_disk:
        return _first_line(place)
    is_saved = any(local.parts(Path(place.path, folder)) for folder in (local.METADATA, local.PENDING))
    return read_model(place) if is_saved else None


def saved_under(pattern: Place) -> list[Place]:
    """The folders that match a glob, and in which something is saved. Only Hadoop's globs have {a,b}."""
    if pattern.on_disk and not (pattern.spark and "{" in pattern.path):
        found = (replace(pattern, path=path) for path in sorted(glob(pattern.path)))
        return [place for place in found if place.exists(local.METADATA)]
    parts = pattern.files(f"{pattern.uri}/{{{local.METADATA},{local.PENDING}}}/part-*")
    return sorted({part.parent.parent for part in parts or ()})


def write_model(place: Place, text: str, *, overwrite: bool) -> None:
    """Files in the folder that are no part of a saved model are left alone.

    Spark's writers have no atomic rename. So off the disk the new text is first completed in `pending`, then written
    over `metadata`; a reader takes `metadata` if it is there, and otherwise `pending`.
    """
    check_model(place, overwrite)
    metadata, pending, exists = place / local.METADATA, place / local.PENDING, overwrite and place.exists()
    if place.on_disk:
        with nullcontext(Path(place.path)) if exists else local.replacing(Path(place.path)) as folder:
            return local.replace_part(folder / local.METADATA, text)
    if (
        exists and metadata.first_line() is not None
    ):  # otherwise `pending` holds the only whole model, from a save that died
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
