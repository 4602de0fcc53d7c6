"""The files of one table: their Hive partitions, and the logs that make bare files unsafe to read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote

from pyarrow import fs

from spark_enet.errors import InputError, Unreachable, explained
from spark_enet.store.arrow import ArrowStore, in_parallel
from spark_enet.store.globs import is_literal
from spark_enet.store.paths import Place, files_of

# A log says which files are current; read bare, they would give deleted or uncommitted rows too.
LOGS = {"delta": "_delta_log", "hudi": ".hoodie", "iceberg": "metadata/*.metadata.json*", "stream": "_spark_metadata"}
_NULL = "__HIVE_DEFAULT_PARTITION__"
NEED_CONNECTORS = ("delta", "hudi", "iceberg")  # Spark's own readers follow a stream's log


@dataclass(frozen=True)
class Listing:
    """`pattern` is the place as Spark's readers take it. `partitions` has each file's value for each key=value key.

    `entries` are what pyarrow's listing said of the files, if it made one.
    """

    place: Place
    pattern: str
    files: list[Place]
    partitions: dict[str, Any]
    entries: Sequence[fs.FileInfo] = ()

    @classmethod
    def of(
        cls, place: Place, pattern: str, files: list[Place], depth: int, entries: Sequence[fs.FileInfo] = ()
    ) -> Listing:
        """The last `depth` folders above each file are its partitions."""
        folders = [[name.partition("=") for name in file.path.split("/")[-depth - 1 : -1]] for file in files]
        levels = zip(*folders, strict=True)
        values = {unquote(level[0][0]): [None if v == _NULL else unquote(v) for *_, v in level] for level in levels}
        return cls(place, pattern, files, values, entries)


def _waits_on_pyarrow(place: Place) -> bool:
    return isinstance(place.store, ArrowStore) and place.store.is_remote


def _has_log(folder: Place, format: str) -> bool:
    """A folder above the table may be closed to this user, and then has none. A store that is busy says nothing."""
    log = LOGS[format]
    if _waits_on_pyarrow(folder) and is_literal(log):
        log += "/*"  # one request, where the folder itself takes three
    try:
        return folder.store.exists(folder.pattern(log))
    except (OSError, InputError) as error:
        if isinstance(error, Unreachable) and error.may_recover:
            raise
        return False


def _first_log(folders: Sequence[Place], formats: Sequence[str]) -> tuple[Place, str] | None:
    """A store is asked about them all at once."""
    pairs = [(folder, format) for folder in folders for format in formats]
    if pairs and _waits_on_pyarrow(folders[0]):
        answers = in_parallel(lambda pair: _has_log(*pair), pairs)
        return next((pair for pair, has_log in zip(pairs, answers, strict=True) if has_log), None)
    return next((pair for pair in pairs if _has_log(*pair)), None)


def table_format(folder: Place) -> str | None:
    """The format of the table whose root is `folder`, if it keeps a log that Spark needs a connector for."""
    if folder.in_bucket and not folder.exists():  # if pyarrow is refused here, Spark looks for the logs
        return None
    found = _first_log([folder], NEED_CONNECTORS)
    return found and found[1]


def refuse_parts_of_tables(place: Place, files: Sequence[Place], formats: Sequence[str]) -> None:
    # Each look at a remote folder is a request, so the first and last file stand for the rest there.
    probed = files if place.on_disk else [files[0], files[-1]]
    if found := _first_log(sorted({folder for file in probed for folder in file.parents()}), formats):
        raise bare_files_error(place, *found)


def bare_files_error(place: Place, root: Place, format: str) -> InputError:
    return InputError(
        f"{place} reaches into the {format.title()} table {root}, whose bare files may hold deleted rows, or "
        f"uncommitted ones. Read that folder with spark.read.format({format.replace('stream', 'parquet')!r}), "
        "or give it on the command line and choose rows with --where."
    )


def no_connector_error(place: Place | str, verb: str) -> InputError:
    return InputError(
        f"Spark has no connector for {place}, and needs one to {verb} that table. Add it to spark.jars.packages: "
        "hadoop-aws for S3, hadoop-azure for Azure, or gcs-connector for Google Cloud Storage."
    )


def list_by_spark(place: Place) -> Listing | None:
    """A file, folder or glob, or None if there is none."""
    sparks = place.through_spark()
    assert sparks is not None
    below_root = place.path if place.is_glob() else place.pattern()
    if (nested := sparks.files(below_root)) is None:
        return None
    pattern, nested = place.root + below_root, [replace(place, path=file.path) for file in nested]
    if not nested:
        raise InputError(f"{place} holds no data. Spark passes over empty files and names that start with _ or a dot.")
    refuse_parts_of_tables(place, nested, NEED_CONNECTORS)
    with explained(f"Cannot read {place} as one table; name its files with a glob"):
        frame = place.spark.read.schema("__line string").text(pattern)
        files = files_of(frame)
    if left_out := sorted(set(nested) - set(files)):
        raise InputError(
            f"{place} has files in subfolders that are not named key=value, such as {left_out[0]}. "
            "Name the table's files with a glob, such as 'folder/*.csv' or 'folder/*/*.csv'."
        )
    return Listing.of(place, pattern, files, len(frame.columns) - 1)
