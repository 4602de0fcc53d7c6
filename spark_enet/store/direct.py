"""A table that pyarrow reads by itself: the place and the files must be those that Spark would read."""

import atexit
import json
import os
import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from fnmatch import translate
from itertools import takewhile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from pyarrow import fs

from spark_enet.errors import InputError, Unreachable, explained, logger
from spark_enet.runtime.handles import hadoop_path, rows_of, shows_hadoop
from spark_enet.runtime.session import runs_on_this_machine
from spark_enet.store.arrow import ArrowStore, in_parallel
from spark_enet.store.choice import with_users_identity
from spark_enet.store.globs import HIDDEN, literal
from spark_enet.store.local import SCHEME, as_path, is_local
from spark_enet.store.machine import WAY_OUT
from spark_enet.store.paths import Place
from spark_enet.store.spark import SparkStore
from spark_enet.store.tables import LOGS, Listing, bare_files_error, no_connector_error, refuse_parts_of_tables
from spark_enet.store.uris import inner_path, parsed

REQUEST_BYTES = 8 << 20


def for_arrow(spark: Any, location: str, filesystem: fs.FileSystem | None = None) -> Place:
    """The place that Spark means by `location`, or else its path in the user's own `filesystem`.

    pyarrow alone makes its requests. Where it may not, Unreachable says why.
    """
    if filesystem is not None:
        root, path, _ = parsed(location) if SCHEME.match(location) else ("", location.rstrip("/"), "")
        return Place(root, path, [with_users_identity(spark, root, ArrowStore.of(filesystem, root, inner_path(root)))])
    place = Place.of(spark, location)
    if place.on_disk or place.root.startswith("viewfs:"):
        _refuse_other_working_folder(spark, location, place)
        place = place.resolved()
    may_be_shared = place.root in ("", "file:") or (place.root == "dbfs:" and is_local(location))
    if may_be_shared and isinstance(place.store, SparkStore):  # Connect, or another mount
        return _if_shared(place, Place.of(None, place.path).resolved())
    return replace(place, stores=[place.storage])


def listed_for_arrow(spark: Any, uris: Sequence[str]) -> tuple[ArrowStore, list[str]]:
    """Files that Spark has listed, as pyarrow names them."""
    steps = zip(*(uri.split("/")[:-1] for uri in uris), strict=False)
    folder = "/".join(names[0] for names in takewhile(lambda names: len(set(names)) == 1, steps))
    scheme = SCHEME.match(f"{folder}/")
    if scheme is None or (scheme[2] == "" and scheme[1] != "file") or folder.endswith(":/"):
        raise Unreachable(f"pyarrow does not reach {uris[0]} and the other files in one way", WAY_OUT)
    place = for_arrow(spark, f"{folder}/")
    return place.storage, [place.key.rstrip("/") + uri[len(folder) :] for uri in uris]


def downloaded(place: Place, files: Sequence[Place]) -> Place:
    """For a Spark with no connector: the same path or glob, in a copy of these files that lasts as long as we do."""
    if not runs_on_this_machine(place.spark):
        raise no_connector_error(place, "read")
    folder = Path(tempfile.mkdtemp(prefix="spark-enet-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    logger.info("Spark has no connector for %s, so it is copied to %s for this run.", place, folder)

    def download(file: Place) -> None:
        source, copy = file.storage.open(file.key), folder / file.path.lstrip("/")
        if ".." in file.path.split("/"):
            raise InputError(f"{file} cannot be copied to a disk under that name. Rename it.")
        copy.parent.mkdir(parents=True, exist_ok=True)
        with copy.open("wb") as output:
            for start in range(0, source.size, REQUEST_BYTES):
                output.write(source.read(start, start + REQUEST_BYTES))

    in_parallel(download, files)
    return Place.of(place.spark, f"file:{folder}{place.path}")


def _refuse_other_working_folder(spark: Any, location: str, ours: Place) -> None:
    if ours.on_disk and not as_path(location).is_absolute() and shows_hadoop(spark):
        filesystem, path = hadoop_path(spark, f"./{location}")
        sparks = Place.of(None, filesystem.makeQualified(path).toString())
        if sparks.exists() and sparks.resolved() != ours.resolved():
            raise InputError(f"{location} is {sparks} to Spark, but {ours} to Python. Give the whole path.")


def _if_shared(sparks: Place, ours: Place) -> Place:
    """The same path on this machine, if it holds the same files."""
    with explained(f"Spark cannot list {sparks}"):
        files = sparks.spark.read.format("binaryFile").load(literal(sparks.uri), recursiveFileLookup=True)
        rows = rows_of(files.where("length > 0").selectExpr("substring_index(path, '/', -1) AS name", "length"))
    theirs = Counter((unquote(row["name"]), row["length"]) for row in rows)
    if ours.exists(LOGS["delta"]):
        paths = [
            str(file)
            for file in Path(ours.path).rglob("*.parquet")
            if not HIDDEN.search(str(file.relative_to(ours.path)))
        ]
        theirs = Counter({key: count for key, count in theirs.items() if key[0].endswith(".parquet")})
    else:
        paths = [file.path for file in list_by_arrow(ours).files] if ours.exists() else []
    seen = Counter((unquote(os.path.basename(path)), os.path.getsize(path)) for path in paths)
    if not seen or seen - theirs or any("-tid-" not in name for name, _ in theirs - seen):  # see `_uncommitted`
        raise Unreachable(f"Spark reads {sparks} on its own machines, and this one has other files there", WAY_OUT)
    return ours


def list_by_arrow(place: Place) -> Listing:
    """A file or folder that this process can open, listed by Spark's rules."""
    storage = place.storage
    with ThreadPoolExecutor(1) as beside:
        look_above = beside.submit(refuse_parts_of_tables, place, [place], list(LOGS))
        entries = storage.listing(place.key, recursive=True)
    itself = None if entries else storage.info(place.key)
    if itself is not None and itself.type == fs.FileType.NotFound:
        raise InputError(f"There is no file or folder {place}.{place.hint()}")
    look_above.result()
    if itself is not None and itself.is_file:
        return Listing.of(place, literal(place.uri), [place], 0, [itself])
    logs = {format: re.compile(translate(f"*/{log}")) for format, log in LOGS.items()}
    keys, markers, start = {}, [], len(place.key)
    for entry in entries:
        relative = entry.path[start:].strip("/")
        folders = relative.split("/")[:-1]
        for format in (format for format, log in logs.items() if log.match(f"/{relative}")):
            raise bare_files_error(place, place / "/".join(folders[: len(folders) - LOGS[format].count("/")]), format)
        if re.match(r"_(started|committed)_", entry.base_name) and not HIDDEN.search("/".join(folders)):
            markers.append(place / relative)
        if entry.is_file and entry.size and not HIDDEN.search(relative):
            keys[place / relative] = [name.partition("=")[0] if "=" in name else None for name in folders]
    if not (files := sorted(keys.keys() - set(_uncommitted(storage, list(keys), markers)))):
        raise InputError(f"{place} holds no data files: the table is empty.")
    if stray := [file for file in files if None in keys[file] or keys[file] != keys[files[0]]]:
        raise InputError(
            f"{stray[0]} lies in folders that are not the table's Hive partitions (key=value, the same keys for every "
            "file). Point to the folder that holds one table."
        )
    return Listing.of(place, literal(place.uri), files, len(keys[files[0]]), entries)


def _uncommitted(storage: ArrowStore, files: Sequence[Place], markers: Sequence[Place]) -> Iterator[Place]:
    """Databricks names a data file after its transaction N, writes _started_N first, and lists what counts in
    _committed_N. A file of a transaction with neither marker is older than they are, and counts.
    """

    def committed(marker: Place) -> tuple[set[str], set[Place]]:
        with explained(f"Cannot tell which files {marker} commits"):
            commit = json.loads(storage.read(marker.path))
            return set(commit["added"]), {marker.parent / name for name in commit.get("removed", ())}

    transactions = {marker: (marker.parent, marker.name[1:].partition("_")[2]) for marker in markers}
    commits = [marker for marker in markers if marker.name.startswith("_committed")]
    started, added, removed = set(transactions.values()), {}, set()
    for marker, (its_files, replaced) in zip(commits, in_parallel(committed, commits), strict=True):
        added[transactions[marker]] = its_files
        removed |= replaced
    for file in files:
        key = (file.parent, found[1] if (found := re.search(r"-tid-(\d+)-", file.name)) else "")
        if file in removed or (key in started and file.name not in added.get(key, ())):
            yield file
