"""A filesystem that pyarrow reaches, on the driver and in the tasks. A method is one request, where it can be."""

from __future__ import annotations

import pickle
import posixpath
import re
import uuid
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, fields
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa
from pyarrow import fs

from spark_enet.errors import Unreachable, first_line, keep_secret
from spark_enet.store import local
from spark_enet.store.retries import retried

T = TypeVar("T")

THREADS = 24  # requests at once; pyarrow keeps 25 connections to S3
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
class Storage:
    """pyarrow's class of filesystem, by name, and the `options` to build it with.

    Those are what a task receives, since one version of pyarrow cannot unpickle another's filesystem. The paths that
    begin with `prefix` here are those under the `root` of a URI, as "bucket" stands for "s3://bucket".
    """

    kind: str
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    root: str = ""
    prefix: str = ""

    def __post_init__(self) -> None:
        keep_secret({**self.options, **(self.options.get("proxy_options") or {})})

    @classmethod
    def of(cls, filesystem: fs.FileSystem, root: str = "", prefix: str = "") -> Storage:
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

    def __reduce__(self) -> tuple[Any, ...]:
        return Storage, tuple(getattr(self, each.name) for each in fields(self))

    @cached_property
    def filesystem(self) -> fs.FileSystem:
        if self.kind == _OTHER:
            return self.options["filesystem"]
        if self.kind == _SUBTREE:
            return fs.SubTreeFileSystem(self.options["base_path"], self.options["base"].filesystem)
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

    def shown(self, path: str) -> str:
        """As the user would write it."""
        if not self.is_remote or not self.root or not f"{path}/".startswith(self.prefix):
            return path
        return f"{self.root}/{path.removeprefix(self.prefix).lstrip('/')}"

    def _request(self, verb: str, path: str, request: Callable[[fs.FileSystem], T]) -> T:
        if not self.is_remote:
            return request(self.filesystem)
        return retried(lambda: request(self.filesystem), f"{verb} {self.shown(path)}", path)

    def info(self, path: str) -> fs.FileInfo:
        return self._request("find", path, lambda filesystem: filesystem.get_file_info(path))

    def listing(self, folder: str, *, recursive: bool = False) -> list[fs.FileInfo]:
        """Empty for a file, or for a path that does not exist."""
        selector = fs.FileSelector(folder, allow_not_found=True, recursive=recursive)
        if not self.is_remote and self.info(folder).type != fs.FileType.Directory:
            return []
        try:
            found = self._request("list", folder, lambda filesystem: filesystem.get_file_info(selector))
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [each for each in found if each.path.rstrip("/") != folder.rstrip("/")]  # HDFS lists a file as itself

    def open(self, path: str) -> OpenFile:
        """The store is asked for the file's size."""
        return OpenFile(self, path, self._request("read", path, lambda filesystem: filesystem.open_input_file(path)))

    def read(self, path: str) -> bytes:
        """A whole file, of any size."""
        file = self.open(path)
        return file.read(0, file.size).to_pybytes()

    def write(self, path: str, content: bytes | pa.Buffer) -> None:
        """A reader finds the old file or the new one, whole. S3 and GCS see to that; elsewhere a draft is renamed."""
        if self.kind == LOCAL:
            with local.replacing(Path(path)) as file:
                file.write_bytes(content)
            return
        if self.kind in (S3, GCS):
            return self._put(path, content)
        folder, name = posixpath.split(path)
        draft = posixpath.join(folder, f".{name}.{uuid.uuid4().hex}.tmp")
        if folder:
            self._request("write", path, lambda filesystem: filesystem.create_dir(folder))
        self._put(draft, content)
        try:
            self._request("write", path, lambda filesystem: filesystem.move(draft, path))
        except pa.ArrowNotImplementedError:  # Azure renames only with a hierarchical namespace
            self._request("write", path, lambda filesystem: filesystem.copy_file(draft, path))
            self.delete(draft)

    def _put(self, path: str, content: bytes | pa.Buffer) -> None:
        def request(filesystem: fs.FileSystem) -> None:
            with filesystem.open_output_stream(path, compression=None) as file:
                file.write(content)

        self._request("write", path, request)

    def delete(self, path: str) -> None:
        """A file, unless another run was quicker."""
        try:
            self._request("delete", path, lambda filesystem: filesystem.delete_file(path))
        except FileNotFoundError:
            return


DISK = Storage(LOCAL, root="file:")


@dataclass(frozen=True)
class OpenFile:
    """Many threads may read it at once. It is closed when the last of them lets go of it."""

    storage: Storage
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
