"""The store whose requests pyarrow makes, on the driver and in the tasks."""

from __future__ import annotations

import pickle
import posixpath
import re
import uuid
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, lru_cache
from itertools import takewhile
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa
from pyarrow import fs

from spark_enet.errors import InputError, Unreachable, first_line, keep_secret
from spark_enet.store import globs, local, machine
from spark_enet.store.retries import retried

T = TypeVar("T")

THREADS = 24  # requests at once; pyarrow keeps 25 connections to S3
LARGEST_COPY = 5 * 10**9  # bytes that S3 copies by itself
LOCAL, S3, GCS, AZURE = "LocalFileSystem", "S3FileSystem", "GcsFileSystem", "AzureFileSystem"
_SUBTREE, _OTHER = "SubTreeFileSystem", "other"
_BY_OPTIONS = (S3, GCS, AZURE, "HadoopFileSystem")
_FOR_SPEED_ALONE = ("allow_delayed_open", "check_directory_existence_before_creation")


def in_parallel(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """For work that waits on a store. After a failure, no more of it is begun."""
    if len(items := list(items)) == 1:
        return [function(items[0])]
    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(function, items))


@dataclass(frozen=True, eq=False)
class ArrowStore:
    """A `Store`, made of pyarrow's class of filesystem, by name, and the `options` to build it with.

    Those are what a task receives, since one version of pyarrow cannot unpickle another's filesystem. A *key* is what
    the filesystem calls a path. Those that begin with `prefix` are under the `root`, as "bucket" is "s3://bucket".

    To act as Spark would, each machine must find its credentials in one of the `sources`, if any are given, and must
    have no endpoint of its own for a store that `is_at_aws`.
    """

    kind: str
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    root: str = field(default="", repr=False)  # it may spell out a key
    prefix: str = ""
    sources: tuple[str, ...] = ()
    is_at_aws: bool = False
    why_read_only: str = ""

    def __post_init__(self) -> None:
        keep_secret({**self.options, **(self.options.get("proxy_options") or {})})

    @classmethod
    def of(cls, filesystem: fs.FileSystem, root: str = "", prefix: str = "") -> ArrowStore:
        """This process goes on using that very object."""
        kind = type(filesystem).__name__
        options: Mapping[str, Any] = {}
        if kind == _SUBTREE:
            options = {"base_path": filesystem.base_path, "base": cls.of(filesystem.base_fs)}
        elif kind in _BY_OPTIONS:
            [options] = filesystem.__reduce__()[1]
        elif kind != LOCAL:
            kind, options = _OTHER, {"filesystem": filesystem}
        storage = cls(kind, options, root, prefix)
        vars(storage)["filesystem"] = filesystem
        return storage

    def read_only(self, why: str) -> ArrowStore:
        storage = replace(self, why_read_only=why)
        vars(storage)["filesystem"] = self.filesystem
        return storage

    def check_this_machine(self) -> None:
        if self.sources:
            machine.require_credentials_from(self.sources, self.root)
        if self.is_at_aws:
            machine.require_no_other_endpoint(self.root)

    def __reduce__(self) -> tuple[Any, ...]:
        return ArrowStore, tuple(getattr(self, each.name) for each in fields(self))

    @cached_property
    def filesystem(self) -> fs.FileSystem:
        if self.kind == _OTHER:
            return self.options["filesystem"]
        if self.kind == _SUBTREE:
            return fs.SubTreeFileSystem(self.options["base_path"], self.options["base"].filesystem)
        self.check_this_machine()
        try:
            return _shared_filesystem(self.kind, pickle.dumps(self.options))
        except (OSError, ImportError, AttributeError, TypeError, pa.ArrowException) as error:
            raise Unreachable(
                f"pyarrow {pa.__version__} cannot open {self.root or self.kind}: {first_line(error)}",
                "Install the same pyarrow on the driver and the executors, with support for that filesystem.",
            ) from None

    @property
    def is_remote(self) -> bool:
        """Whether a read waits on the network. It does in the folders that Databricks mounts."""
        if self.kind == _SUBTREE:
            return self.options["base"].is_remote
        return self.kind != LOCAL or self.root == "dbfs:"

    def key(self, path: str) -> str:
        """What the filesystem calls that path under the root."""
        whole = (self.prefix + path).rstrip("/")
        return whole.lstrip("/") if self.kind == AZURE else whole or "/"

    def shown(self, key: str) -> str:
        """As the user would write it."""
        if not self.is_remote or not self.root or not f"{key}/".startswith(self.prefix):
            return key
        return f"{self.root}/{key.removeprefix(self.prefix).lstrip('/')}"

    def _request(self, verb: str, key: str, request: Callable[[fs.FileSystem], T]) -> T:
        if self.why_read_only and verb == "write":
            raise InputError(f"Cannot write {self.shown(key)}: {self.why_read_only}. Give the plain path instead.")
        if not self.is_remote:
            return request(self.filesystem)
        return retried(lambda: request(self.filesystem), f"{verb} {self.shown(key)}", key)

    def info(self, key: str) -> fs.FileInfo:
        return self._request("find", key, lambda filesystem: filesystem.get_file_info(key))

    def listing(self, key: str, *, recursive: bool = False) -> list[fs.FileInfo]:
        """Empty for a file, or for a key that does not exist."""
        selector = fs.FileSelector(key, allow_not_found=True, recursive=recursive)
        if not self.is_remote and self.info(key).type != fs.FileType.Directory:
            return []
        try:
            found = self._request("list", key, lambda filesystem: filesystem.get_file_info(selector))
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [each for each in found if each.path.rstrip("/") != key.rstrip("/")]  # HDFS lists a file as itself

    def open(self, key: str) -> OpenFile:
        """The store is asked for the file's size."""
        return OpenFile(self, key, self._request("read", key, lambda filesystem: filesystem.open_input_file(key)))

    def _matches(self, pattern: str) -> dict[str, fs.FileInfo]:
        """By path. As in a shell, only a dot matches the dot that a name begins with, since it may be a draft's."""
        steps = pattern.split("/")
        plain = list(takewhile(globs.is_literal, steps))
        top = globs.unescaped("/".join(plain)) or "/"
        if plain == steps:
            entry = self.info(self.key(top))
            return {} if entry.type == fs.FileType.NotFound else {top: entry}
        found: dict[str, Any] = {top: None}
        for step in steps[len(plain) :]:
            listings = in_parallel(lambda folder: self.listing(self.key(folder)), found)
            found = {
                posixpath.join(folder, entry.base_name): entry
                for folder, entries in zip(found, listings, strict=True)
                for entry in entries
                if globs.matches(step, entry.base_name) and (step[0] == "." or entry.base_name[0] != ".")
            }
        return found

    def _files_in(self, folder: str) -> dict[str, int]:
        """The size of each, by its path below the folder."""
        key = self.key(folder)
        return {
            each.path[len(key) :].strip("/"): each.size for each in self.listing(key, recursive=True) if each.is_file
        }

    def exists(self, pattern: str) -> bool:
        return bool(self._matches(pattern))

    def is_file(self, path: str) -> bool:
        return self.info(self.key(path)).is_file

    def names(self, folder: str) -> list[str]:
        return sorted(each.base_name for each in self.listing(self.key(folder)))

    def files(self, pattern: str) -> list[str] | None:
        def visible(path: str) -> list[str]:
            if (entry := tops[path]).is_file:
                return [path] if entry.size and not globs.HIDDEN.search(entry.base_name) else []
            below = self._files_in(path).items()
            return [posixpath.join(path, name) for name, size in below if size and not globs.HIDDEN.search(name)]

        tops = self._matches(pattern)
        return sorted(path for paths in in_parallel(visible, tops) for path in paths) if tops else None

    def read(self, path: str) -> bytes:
        file = self.open(self.key(path))
        return file.read(0, file.size).to_pybytes()

    def read_text(self, path: str, most: int | None = None) -> str | None:
        parts = (entry for entry in self.listing(self.key(path)) if entry.base_name.startswith("part-") and entry.size)
        if name := min((part.base_name for part in parts), default=None):
            path = posixpath.join(path, name)
        elif not self.is_file(path):
            return None
        if most is None or local.is_packed(path):
            return local.unpacked(self.shown(self.key(path)), lambda: self.read(path))[:most]
        return self.open(self.key(path)).read(0, most).to_pybytes().decode(errors="replace")

    def write(self, path: str, content: bytes) -> None:
        """S3 and GCS show a file only once it is complete. Elsewhere a draft is renamed."""
        if self.kind == LOCAL:
            return local.write(Path(self.key(path)), content)
        if self.kind in (S3, GCS):
            return self._put(path, content)
        folder, name = posixpath.split(path)
        draft = posixpath.join(folder, f".{name}.{uuid.uuid4().hex}.tmp")
        self._put(draft, content)
        try:
            self._request("write", self.key(path), lambda filesystem: filesystem.move(self.key(draft), self.key(path)))
        except pa.ArrowNotImplementedError:  # Azure renames only with a hierarchical namespace
            self.move(draft, path)

    def _writable_key(self, path: str) -> str:
        key = self.key(path)
        if self.kind not in (S3, GCS) and (folder := posixpath.dirname(key)):  # those two have no folders
            self._request("write", key, lambda filesystem: filesystem.create_dir(folder))
        return key

    def _put(self, path: str, content: bytes) -> None:
        def request(filesystem: fs.FileSystem) -> None:
            with filesystem.open_output_stream(key, compression=None) as file:
                file.write(content)

        self._request("write", key := self._writable_key(path), request)

    def write_text(self, folder: str, text: str) -> None:
        """The text takes the place of the old part in one step, so a reader finds the one or the other."""
        names = self.names(folder)
        old = [name for name in names if name.startswith("part-")]
        part = old[0] if old and not local.is_packed(old[0]) else local.FIRST_PART
        for checksum in (name for name in names if name.startswith(".part-") and name.endswith(".crc")):
            self.delete(f"{folder}/{checksum}")  # Hadoop would check the new text against it
        self.write(f"{folder}/{part}", f"{text}\n".encode())
        for other in set(old) - {part}:
            self.delete(f"{folder}/{other}")
        if self.is_remote and local.SUCCESS not in names:
            self.write(f"{folder}/{local.SUCCESS}", b"")

    def move(self, source: str, target: str) -> None:
        def copy(below: str) -> None:
            old, new = (posixpath.join(path, below) for path in (source, target))
            if sizes[below] > LARGEST_COPY:
                return self._put(new, self.read(old))
            key = self._writable_key(new)
            self._request("write", key, lambda filesystem: filesystem.copy_file(self.key(old), key))

        if (entry := self.info(self.key(source))).type == fs.FileType.NotFound:
            raise InputError(f"Cannot move {self.shown(self.key(source))}: it is gone.")
        sizes = {"": entry.size} if entry.is_file else self._files_in(source)
        in_parallel(copy, sizes)
        self.delete(source)

    def delete(self, path: str) -> None:
        key = self.key(path)
        with suppress(FileNotFoundError):  # another run was quicker
            if (entry := self.info(key)).is_file:
                self._request("delete", key, lambda filesystem: filesystem.delete_file(key))
            elif entry.type == fs.FileType.Directory:
                self._request("delete", key, lambda filesystem: filesystem.delete_dir(key))


DISK = ArrowStore(LOCAL, root="file:")


@dataclass(frozen=True)
class OpenFile:
    """Many threads may read it at once. It is closed when the last of them lets go of it."""

    storage: ArrowStore
    path: str
    handle: pa.NativeFile

    @property
    def size(self) -> int:
        return self.handle.size()

    def read(self, start: int, stop: int) -> pa.Buffer:
        """Those of the bytes that the file has. They lie in pyarrow's pool, which reuses its memory."""
        length = min(stop, self.size) - start
        if length <= 0:
            return pa.py_buffer(b"")

        def request(_: fs.FileSystem) -> pa.Buffer:
            return self.handle.get_stream(start, length).read_buffer(length)

        return self.storage._request("read", self.path, request)


@lru_cache(maxsize=16)
def _shared_filesystem(kind: str, pickled_options: bytes) -> fs.FileSystem:
    """One for each process, so that its connections and its credentials serve every task.

    An older pyarrow lacks some options. That is no matter if they are unset, or only make it quicker.
    """
    options = dict(pickle.loads(pickled_options))
    if kind == S3:
        options["retry_strategy"] = fs.AwsStandardS3RetryStrategy(max_attempts=1)  # `retried` decides
    while True:
        try:
            return getattr(fs, kind)(**options)
        except TypeError as error:
            unknown = re.search(r"unexpected keyword argument '(\w+)'", str(error))
            if unknown is None or (options.pop(unknown[1]) and unknown[1] not in _FOR_SPEED_ALONE):
                raise
