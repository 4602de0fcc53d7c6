"""An output replaces nothing but an output of its own kind, and nothing that the run reads. Checks need no scan."""

import os
import re
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from spark_enet.errors import InputError
from spark_enet.store.documents import beginning
from spark_enet.store.local import METADATA, PENDING
from spark_enet.store.paths import Place, files_of
from spark_enet.store.spark import SparkStore

# How the names that Spark's writers leave in a folder begin.
_SPARK_NAMES = ("_SUCCESS", "_temporary", "_started", "_committed", "._", ".part-", *(f"part-{n}" for n in range(10)))
FEW_INPUTS = 8  # more are the files of a table, of which one stands for its folder
_ONE_TEXT_PART = re.compile(r"part-00000(-[\w-]+\.txt)?(\.(gz|bz2|deflate|snappy|lz4|zst))?")


def exists_error(place: Place) -> InputError:
    return InputError(
        f"{place} already exists. Choose another path, or overwrite it (--overwrite, or write().overwrite())."
    )


def places_read(spark: Any, location: str) -> list[Place]:
    """A file or folder; or else the files of a glob, a catalog table or a view."""
    place = Place.of(spark, location)
    with suppress(Exception):  # whoever opens the input says what is wrong with it
        return [place] if place.exists() else place.files(place.path) or files_of(spark.table(location))
    return []


def _refuse_overlap(output: Place, inputs: Sequence[Place]) -> None:
    """A hidden name may lie in a table's folder, as no reader sees it."""
    hidden = [each for each in (output, *output.parents()) if each.name.startswith((".", "_"))]
    one_a_folder = {(source.parent, source.name == output.name): source for source in inputs}
    for source in one_a_folder.values() if len(inputs) > FEW_INPUTS else inputs:
        if output.holds(source) or (source.holds(output) and not any(source.holds(each.parent) for each in hidden)):
            raise _overlap_error(output, source)


def _overlap_error(output: Place, source: Place) -> InputError:
    return InputError(f"{output} overlaps {source}, which this run reads. Choose another place to write to.")


def _refuse_unwritable(file: Place) -> None:
    if file.on_disk:
        parent = next(folder for folder in Path(file.path).parents if folder.exists())
        if os.path.isdir(file.path) or not parent.is_dir() or not os.access(parent, os.W_OK):
            raise InputError(f"Cannot write {file}: it is a folder, or {parent} is not a folder to write to.")


def _would_delete(what: Place | str) -> InputError:
    return InputError(
        f"Writing there would delete {what}, which is not an earlier output. Move it, or write elsewhere."
    )


def _other_names(starts: Sequence[str]) -> str:
    """A Hadoop glob for the names that begin with none of `starts`: Spark lists no hidden name, but matches them."""
    globs = []
    for stem in sorted({start[:length] for start in starts for length in range(len(start))}):
        following = {start[len(stem)] for start in starts if start.startswith(stem)}
        globs += [f"{stem}[^{''.join(sorted(following))}]*", *[stem] * bool(stem.strip("."))]
    return "{" + ",".join(globs) + "}"


def _refuse_others_files(folder: Place) -> None:
    for name in folder.names():
        if not name.startswith(_SPARK_NAMES):
            raise _would_delete(folder / name)
    if not folder.on_disk and folder.is_file():
        raise _would_delete(f"the file {folder}")
    if isinstance(folder.store, SparkStore) and (files := folder.files()) is not None:
        if not files and folder.name.startswith((".", "_")) and not folder.exists("*"):
            raise _would_delete(f"the file {folder}")
        if folder.exists(_other_names(_SPARK_NAMES)):
            raise _would_delete(
                next((f for f in files if f.parent != folder), f"a hidden file or a folder in {folder}")
            )


def check_file(file: Place, inputs: Sequence[Place] = (), *, begins: str = "") -> None:
    """Off the disk a text may be written as a folder, so one may be there already, with a text that `begins` alike."""
    _refuse_overlap(file, inputs)
    _refuse_unwritable(file)
    if not file.on_disk and (files := file.files()) is not None and files != [file]:
        _refuse_others_files(file)
        for part in files:
            if not _ONE_TEXT_PART.fullmatch(part.name) or not (beginning(part) or begins).startswith(begins):
                raise _would_delete(part)


def _check_folder(output: Place, overwrite: bool | None, inputs: Sequence[Place]) -> bool:
    """Whether it exists."""
    if (exists := output.exists()) and not overwrite:
        raise exists_error(output)
    _refuse_overlap(output, inputs)
    _refuse_unwritable(output / uuid.uuid4().hex)
    return exists


def check_model(output: Place, overwrite: bool | None, inputs: Sequence[Place] = ()) -> bool:
    """Whether it exists. Only the model's own two folders are written to, and on the disk only their part files."""
    if exists := _check_folder(output, overwrite, inputs):
        for folder in (output / METADATA, output / PENDING):
            if not folder.on_disk:
                _refuse_others_files(folder)
            for name in folder.names():
                if name.startswith("part-") and not _ONE_TEXT_PART.fullmatch(name):
                    raise _would_delete(folder / name)
    return exists


def check_statistics(folder: Place, inputs: Sequence[Place], *, is_in_use: bool = False) -> None:
    """Stored statistics replace only their own files, so the folder may hold any others.

    One that `is_in_use` is known to be no file, which spares a store three requests.
    """
    _refuse_overlap(folder, inputs)
    if not is_in_use and folder.is_file():
        raise InputError(f"{folder} (statisticsPath) is a file. Give a folder, or a path that does not exist yet.")
    _refuse_unwritable(folder / uuid.uuid4().hex)


def check_csv(output: Place, overwrite: bool | None, inputs: Sequence[Place] = ()) -> None:
    """It replaces a file, or a table."""
    if not output.is_file():
        return check_table(output, overwrite, inputs)
    if not overwrite:
        raise exists_error(output)
    check_file(output, inputs)


def check_table(output: Place, overwrite: bool | None, inputs: Sequence[Place] = ()) -> None:
    """Overwriting a table deletes its folder, so that must hold nothing but a table."""
    if not output.name:
        raise InputError(f"{output} is the top of a store, which cannot be replaced. Give a folder in it.")
    if _check_folder(output, overwrite, inputs):
        _refuse_others_files(output)
        if isinstance(output.store, SparkStore):
            # Connect cannot see through a link. But Spark names each file uniquely, so one name means one table.
            names = set(output.names())
            for source in inputs:
                files = [source] if len(inputs) > FEW_INPUTS else source.files() or []
                if names & {file.name for file in files}:
                    raise _overlap_error(output, source)
