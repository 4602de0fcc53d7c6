"""A table that pyarrow reads by itself: the place and the files must be those that Spark would read."""

import json
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from fnmatch import translate
from itertools import takewhile
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import pyarrow as pa
from pyarrow import fs

from spark_enet.errors import InputError, explained, first_line
from spark_enet.runtime.private import arrow_batches, hadoop_path, hadoop_setting
from spark_enet.store.local import SCHEME, as_path, is_local
from spark_enet.store.paths import Place, literal
from spark_enet.store.tables import LOGS, Listing, bare_files_error, refuse_parts_of_tables

_HIDDEN = re.compile(r"(^|/)(\.|_[^=/]*(/|$))|\._COPYING_$")
_NAMED_SERVERS = ("file", "hdfs", "webhdfs", "swebhdfs", "viewfs", "sftp", "ftp", "adl")  # other hosts are buckets
_REACHED = ("file", "viewfs", "hdfs", "s3", "s3a", "s3n", "gs", "abfs", "abfss")
_WAY_OUT = "Pass filesystem=, or fit spark.read.parquet(path) instead."


def for_arrow(spark: Any, location: str, filesystem: fs.FileSystem | None) -> Place:
    """The place that Spark means by `location`, or else its path in the user's own `filesystem`."""
    if filesystem is not None:
        return Place("", inner_path(location).rstrip("/"), None, filesystem)
    if spark is None and not is_local(location):
        return _remote(None, location)
    place = Place.of(spark, location)
    if place.on_disk or place.root.startswith("viewfs:"):
        _refuse_other_working_folder(spark, location, place)
        place = place.resolved()
    if place.on_disk:
        return place
    if place.root in ("", "file:") or (place.root == "dbfs:" and is_local(location)):  # Connect, or a mounted volume
        return _if_shared(place, Place.of(None, place.path).resolved())
    return _remote(spark, place.uri)


def why_unreachable(error: InputError) -> str:
    """A refusal of `for_arrow` without its advice, which is for the user of a ParquetSource."""
    return first_line(error).partition(". Pass filesystem=")[0]


def listed_for_arrow(spark: Any, uris: Sequence[str]) -> tuple[fs.FileSystem, list[str]]:
    """Files that Spark has listed, as pyarrow names them."""
    steps = zip(*(uri.split("/")[:-1] for uri in uris), strict=False)
    folder = "/".join(names[0] for names in takewhile(lambda names: len(set(names)) == 1, steps))
    scheme = SCHEME.match(f"{folder}/")
    if (
        scheme is None
        or scheme[1] not in _REACHED
        or (scheme[2] == "" and scheme[1] != "file")
        or folder.endswith(":/")
    ):
        raise InputError(f"pyarrow does not reach {uris[0]}, or not all the files in one way")
    place = for_arrow(spark, f"{folder}/", None)
    assert place.filesystem is not None
    return place.filesystem, [place.path.rstrip("/") + uri[len(folder) :] for uri in uris]


def inner_path(location: str) -> str:
    """As a pyarrow filesystem takes it: with a bucket's name, but without a server's."""
    if not (scheme := SCHEME.match(location)):
        return location
    host, path = scheme[2] or "", location[scheme.end() :]
    is_server = scheme[1].lower() in _NAMED_SERVERS or re.search(r":\d+$", host)
    return path if is_server else host.partition("@")[0] + path  # Azure has container@account


def _refuse_other_working_folder(spark: Any, location: str, ours: Place) -> None:
    if ours.on_disk and not as_path(location).is_absolute() and (found := hadoop_path(spark, f"./{location}")):
        sparks = Place.of(None, found[0].makeQualified(found[1]).toString())
        if sparks.exists() and sparks.resolved() != ours.resolved():
            raise InputError(f"{location} is {sparks} to Spark, but {ours} to Python. Give the whole path.")


def _if_shared(sparks: Place, ours: Place) -> Place:
    """The same path on this machine, if it holds the same files."""
    with explained(f"Spark cannot list {sparks}"):
        files = sparks.spark.read.format("binaryFile").load(literal(sparks.uri), recursiveFileLookup=True)
        sizes = files.where("length > 0").selectExpr("substring_index(path, '/', -1) AS name", "length")
        batches = arrow_batches(sizes)
        rows = sizes.collect() if batches is None else [row for batch in batches for row in batch.to_pylist()]
    theirs = Counter((unquote(row["name"]), row["length"]) for row in rows)
    if ours.exists(LOGS["delta"]):
        paths = [
            str(file)
            for file in Path(ours.path).rglob("*.parquet")
            if not _HIDDEN.search(str(file.relative_to(ours.path)))
        ]
        theirs = Counter({key: count for key, count in theirs.items() if key[0].endswith(".parquet")})
    else:
        paths = [file.path for file in list_by_arrow(ours).files] if ours.exists() else []
    seen = Counter((unquote(os.path.basename(path)), os.path.getsize(path)) for path in paths)
    if not seen or seen - theirs or any("-tid-" not in name for name, _ in theirs - seen):  # see `_uncommitted`
        raise InputError(f"Spark reads {sparks} on its own machines, and this one has other files there. {_WAY_OUT}")
    return ours


def _remote(spark: Any, uri: str) -> Place:
    scheme = SCHEME.match(uri)
    assert scheme is not None
    name, host = re.sub("^s3[an]$", "s3", scheme[1].lower()), scheme[2] or ""
    path, query = re.findall(r"(?s)^(.*?)(\?\w+=[^/]*|\?endpoint_override=.*)?$", uri[scheme.end() :])[
        0
    ]  # pyarrow's own
    if name == "viewfs":
        raise InputError(f"pyarrow cannot follow the mount table behind {uri}. {_WAY_OUT}")
    if name == "s3" and spark is not None and "endpoint_override" not in query:
        endpoint = hadoop_setting(spark, f"fs.s3a.bucket.{host}.endpoint") or hadoop_setting(spark, "fs.s3a.endpoint")
        pyarrows = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
        if endpoint and endpoint != pyarrows and not re.search(r"\.amazonaws\.com(\.cn)?/?$", endpoint):
            raise InputError(f"Spark reads {uri} from {endpoint}, which pyarrow knows nothing of. {_WAY_OUT}")
    try:
        filesystem, inner = fs.FileSystem.from_uri(f"{name}://{host}{quote(path)}{query}")
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"pyarrow cannot open {uri} ({error}). {_WAY_OUT}") from None
    return Place("", inner.rstrip("/"), None, filesystem)


def list_by_arrow(place: Place) -> Listing:
    """A file or folder that this process can open, listed by Spark's rules."""
    assert place.filesystem is not None
    if not place.exists():
        raise InputError(f"There is no file or folder {place}.{place.hint()}")
    refuse_parts_of_tables(place, [place], list(LOGS))
    if place.filesystem.get_file_info(place.path).is_file:
        return Listing.of(place, literal(place.uri), [place], 0)
    logs = {format: re.compile(translate(f"*/{log}")) for format, log in LOGS.items()}
    keys, markers = {}, []
    for entry in place.filesystem.get_file_info(fs.FileSelector(place.path, recursive=True)):
        relative = entry.path[len(place.path) :].strip("/")
        folders = relative.split("/")[:-1]
        for format in (format for format, log in logs.items() if log.match(f"/{relative}")):
            raise bare_files_error(place, place / "/".join(folders[: len(folders) - LOGS[format].count("/")]), format)
        if re.match(r"_(started|committed)_", entry.base_name) and not _HIDDEN.search("/".join(folders)):
            markers.append(place / relative)
        if entry.is_file and entry.size and not _HIDDEN.search(relative):
            keys[place / relative] = [name.partition("=")[0] if "=" in name else None for name in folders]
    if not (files := sorted(keys.keys() - set(_uncommitted(list(keys), markers)))):
        raise InputError(f"{place} holds no data files: the table is empty.")
    if stray := [file for file in files if None in keys[file] or keys[file] != keys[files[0]]]:
        raise InputError(
            f"{stray[0]} lies in folders that are not the table's Hive partitions (key=value, the same keys for every "
            "file). Point to the folder that holds one table."
        )
    return Listing.of(place, literal(place.uri), files, len(keys[files[0]]))


def _uncommitted(files: Sequence[Place], markers: Sequence[Place]) -> Iterator[Place]:
    """Databricks names a data file after its transaction N, writes _started_N first, and lists what counts in
    _committed_N. A file of a transaction with neither marker is older than they are, and counts.
    """
    started, added, removed = set(), {}, set()
    for marker in markers:
        kind, _, transaction = marker.name[1:].partition("_")
        started.add((marker.parent, transaction))
        if kind == "committed":
            assert marker.filesystem is not None
            with (
                explained(f"Cannot tell which files {marker} commits"),
                marker.filesystem.open_input_file(marker.path) as f,
            ):
                commit = json.loads(f.read())
                added[marker.parent, transaction] = set(commit["added"])
                removed |= {marker.parent / name for name in commit.get("removed", ())}
    for file in files:
        key = (file.parent, found[1] if (found := re.search(r"-tid-(\d+)-", file.name)) else "")
        if file in removed or (key in started and file.name not in added.get(key, ())):
            yield file
