"""Find a Parquet table's files and Hive partition values, and refuse folders that bare files would misread."""

from __future__ import annotations

import os
import posixpath
import re
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from spark_enet.errors import InputError, nearest

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi", "_spark_metadata": "streaming"}
_ICEBERG_LOG = re.compile(r"(^|/)metadata/[^/]*\.metadata\.json(\.gz)?$")


@dataclass(frozen=True)
class Listing:
    """`partitions` has a row for each path and a column for each Hive key."""

    paths: list[str]
    partitions: dict[str, pa.Array]


def locate(path: str, filesystem: fs.FileSystem | None) -> tuple[fs.FileSystem, str]:
    path = re.sub(r"^s3[an]://", "s3://", path)
    if filesystem is not None:
        return filesystem, re.sub(r"^\w+://", "", path).rstrip("/")
    if not re.match(r"\w{2,}:/", path) or path.startswith("file:"):
        return fs.LocalFileSystem(), os.path.realpath(re.sub(r"^file:(//(?=/))?", "", path))
    try:
        filesystem, inner = fs.FileSystem.from_uri(path)
    except (OSError, pa.ArrowException) as error:
        raise InputError(
            f"pyarrow cannot open {path} ({error}). Pass filesystem=, or fit spark.read.parquet(path) instead."
        ) from None
    return filesystem, inner.rstrip("/")


def list_files(filesystem: fs.FileSystem, root: str) -> Listing:
    info = filesystem.get_file_info(root)
    if info.type == fs.FileType.NotFound:
        parent, name = posixpath.split(root)
        siblings = [each.base_name for each in filesystem.get_file_info(fs.FileSelector(parent, allow_not_found=True))]
        raise InputError(f"There is no file or folder {root}. {nearest(name, siblings) if siblings else ''}".strip())
    _refuse_inside_table_format(filesystem, root)
    if info.is_file:
        return Listing([root], {})
    found = {}
    for entry in filesystem.get_file_info(fs.FileSelector(root, recursive=True)):
        relative = entry.path[len(root) :].lstrip("/")
        parts = relative.split("/")
        for kind in [_LOGS[part] for part in parts if part in _LOGS] + ["Iceberg"] * bool(
            _ICEBERG_LOG.search(relative)
        ):
            raise _table_format_error(root, kind)
        hidden = any(part[0] == "." or (part[0] == "_" and "=" not in part) for part in parts if part)
        if entry.is_file and entry.size and not hidden and not relative.endswith("._COPYING_"):
            found[entry.path] = parts[:-1]
    if not found:
        raise InputError(f"{root} holds no data files: the table is empty.")
    paths = sorted(found)
    keys = [unquote(folder.partition("=")[0]) for folder in found[paths[0]]]
    for path in paths:
        if [unquote(folder.partition("=")[0]) if "=" in folder else None for folder in found[path]] != keys:
            raise InputError(
                f"{path} lies in folders that are not the table's Hive partitions (key=value, the same keys for every "
                "file). Point to the folder that holds one table."
            )
    values = {key: [unquote(found[path][depth].partition("=")[2]) for path in paths] for depth, key in enumerate(keys)}
    return Listing(paths, {key: _typed(texts) for key, texts in values.items()})


def _typed(texts: list[str]) -> pa.Array:
    values = pa.array([None if text == _NULL_PARTITION else text for text in texts], pa.string())
    for number in (pa.int64(), pa.float64()):
        with suppress(pa.ArrowInvalid):
            return values.cast(number)
    return values


def _refuse_inside_table_format(filesystem: fs.FileSystem, root: str) -> None:
    folder = posixpath.dirname(root)
    while folder.strip("/"):
        kinds = []
        with suppress(OSError):  # a parent that we may not look into
            logs = filesystem.get_file_info([f"{folder}/{log}" for log in _LOGS])
            kinds += [_LOGS[log.base_name] for log in logs if log.type == fs.FileType.Directory]
            if f"{root}/".startswith(f"{folder}/data/"):
                metadata = filesystem.get_file_info(fs.FileSelector(f"{folder}/metadata", allow_not_found=True))
                kinds += ["Iceberg" for entry in metadata if _ICEBERG_LOG.search(entry.path)]
        if kinds:
            raise _table_format_error(root, kinds[0])
        folder = posixpath.dirname(folder)


def _table_format_error(root: str, kind: str) -> InputError:
    reader = "spark.read.parquet(path)" if kind == "streaming" else f"spark.read.format({kind.lower()!r}).load(path)"
    return InputError(
        f"{root} belongs to a {kind} table, whose log says which files and rows count. Read as bare files it would "
        f"include deleted or uncommitted rows. Fit {reader} instead."
    )
