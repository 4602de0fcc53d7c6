"""From what the user typed to the files of one table."""

import os
import posixpath
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import unquote

from spark_enet.cli.inputs.storage import LINE, Storage, display, explained
from spark_enet.errors import InputError, first_line, nearest
from spark_enet.store.hadoop import literal

# A table format's log says which Parquet files are current; read bare, they would give deleted rows too.
_LOGS = {"delta": "_delta_log", "hudi": ".hoodie", "iceberg": "metadata/*.metadata.json"}
_GLOB = re.compile(r"[*?\[{]")


@dataclass(frozen=True)
class Listing:
    """`pattern` is the location as Spark takes it; `partitions` names the key=value folders below `base`."""

    location: str
    pattern: str
    files: list[str]
    partitions: list[str]
    base: str | None

    def partition_values(self, key: str) -> list[str]:
        folders = {folder for file in self.files for folder in file.split("/")[:-1]}
        pairs = (unquote(folder).partition("=") for folder in folders)
        return [value for name, _, value in pairs if name == key and value != "__HIVE_DEFAULT_PARTITION__"]


def list_files(storage: Storage, location: str) -> Listing | None:
    """The files at `location`, or None if there is no such path."""
    # A name such as "sales [2].csv" is a glob only if no path is spelled that way.
    folder, name = posixpath.split(location.rstrip("/"))
    is_literal = literal(location) != location and storage.exists(folder or ".", name, is_glob=False)
    pattern = literal(location) if is_literal else location
    try:
        nested = storage.files(pattern, recursive=True)
    except Exception as error:
        if "PATH_NOT_FOUND" in str(error):
            return None
        raise InputError(f"Cannot list {location}: {first_line(error)}") from None
    if not nested:
        raise InputError(
            f"{location} holds no data. Spark passes over empty files and names that start with _ or a dot."
        )
    _refuse_parts_of_tables(storage, location, nested)
    with explained(f"Cannot read {location} as one table; name its files with a glob"):
        frame = storage.text([pattern])
        files = sorted(unquote(file) for file in frame.inputFiles())
        partitions = [name for name in frame.columns if name != LINE]
    if left_out := sorted(set(nested) - set(files)):
        raise InputError(
            f"{location} has files in subfolders that are not named key=value, such as {display(left_out[0])}. "
            "Name the table's files with a glob, such as 'folder/*.csv' or 'folder/*/*.csv'."
        )
    base = files[0].rsplit("/", len(partitions) + 1)[0] if partitions else None
    return Listing(location, pattern, files, partitions, base)


def table_format(storage: Storage, folder: str) -> str | None:
    """Delta, Hudi or Iceberg, if `folder` is the root of such a table."""
    return next((format for format, log in _LOGS.items() if storage.exists(folder, log)), None)


def not_found(storage: Storage, location: str) -> InputError:
    """The error for a missing path, which offers the nearest name at the first step that goes wrong."""
    folder, name = posixpath.split(location.rstrip("/"))
    known: list[str] = []
    with suppress(Exception):  # The suggestion must not hide the error.
        if (local := storage.local(folder)) is not None:
            while local and not os.path.isdir(local):
                local, name = os.path.split(local)
            folder, known = local, sorted(entry for entry in os.listdir(local or ".") if not entry.startswith("."))
        else:
            known = [posixpath.basename(file) for file in storage.files(folder or ".")]
    if "/" not in location:
        with suppress(Exception):
            known += [row.tableName for row in storage.spark.sql("SHOW TABLES").collect()]
    what = "No file matches" if _GLOB.search(location) else "There is no file, folder or table"
    hint = f" Nothing{f' in {folder}' if folder else ''} is named {name!r}. {nearest(name, known)}" if known else ""
    return InputError(f"{what} {location}.{hint}")


def _refuse_parts_of_tables(storage: Storage, location: str, files: Sequence[str]) -> None:
    # Each look at a remote folder is a round trip, so the first and last file stand for the rest there.
    probed = files if storage.local(files[0]) is not None else [files[0], files[-1]]
    for folder in sorted({folder for file in probed for folder in _folders_above(file)}):
        if format := table_format(storage, folder):
            raise InputError(
                f"{location} reaches into the {format.title()} table {display(folder)}, whose bare files may hold "
                "deleted rows. Give the table's own folder, and choose rows with --where."
            )


def _folders_above(file: str) -> Iterator[str]:
    folder = file.rpartition("/")[0]
    while folder.rstrip("/") and not folder.rstrip("/").endswith(":"):
        yield folder
        folder = folder.rpartition("/")[0]
