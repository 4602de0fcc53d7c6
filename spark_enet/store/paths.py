"""A path, qualified as Spark would qualify it."""

from __future__ import annotations

import os
import posixpath
import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import filter as matching
from functools import cache
from typing import Any, TypeVar
from urllib.parse import unquote

from pyarrow import fs

from spark_enet.errors import InputError, Unreachable, first_line, nearest, without_credentials
from spark_enet.runtime.handles import arrow_batches, classic_context, hadoop_path
from spark_enet.runtime.quiet import without_traces
from spark_enet.store import globs
from spark_enet.store.access import Access
from spark_enet.store.globs import GLOB, literal
from spark_enet.store.local import SCHEME, as_path, is_local
from spark_enet.store.storage import DISK, LOCAL, Storage, in_parallel
from spark_enet.store.uris import BUCKET_STORES, inner_path, mount_of, parsed, store_of

T = TypeVar("T")

HIDDEN = re.compile(r"(^|/)(\.|_[^=/]*(/|$))|\._COPYING_$")  # what Spark passes over, in a path below a table's folder


@dataclass(frozen=True, order=True)
class Place:
    """`root` is a scheme and host. A place is `on_disk` if it is on this machine's own."""

    root: str
    path: str
    access: Access = field(compare=False, repr=False)
    on_disk: bool = field(default=False, compare=False)

    @classmethod
    def of(cls, spark: Any, location: str | os.PathLike[str]) -> Place:
        """Without a session, a path with no scheme is this machine's. On Connect even `file:` is the server's."""
        text = os.fspath(location)
        if spark is not None and not SCHEME.match(text):
            text = _qualified(spark, text)
        if is_local(text) and (spark is None or classic_context(spark)):
            return cls("file:", os.path.abspath(as_path(text)), Access.by(DISK, spark), on_disk=True)
        root, path, query = parsed(text)
        if root == "dbfs:" and (prefix := mount_of(path)) is not None:
            return cls(root, path, Access.by(Storage(LOCAL, {}, root, prefix), spark))
        access = Access(spark, root, query)
        return cls(access.root, path, access)

    @classmethod
    def of_file(cls, spark: Any, location: str | os.PathLike[str]) -> Place:
        """For what the driver reads or writes itself, such as a report: only a remote scheme leads off this machine."""
        return cls.of(None if is_local(os.fspath(location)) else spark, location)

    def __str__(self) -> str:
        return self.path if self.on_disk else without_credentials(self.uri)

    def __truediv__(self, name: str) -> Place:
        return replace(self, path=posixpath.join(self.path, name))

    @property
    def spark(self) -> Any:
        return self.access.spark

    @property
    def storage(self) -> Storage | None:
        """None if only Spark reaches the place."""
        return self.access.storage

    @property
    def key(self) -> str:
        """The path in its `storage`."""
        assert self.storage is not None
        return self.storage.key(self.path)

    @property
    def uri(self) -> str:
        """For Spark's writers. Its readers take `literal(uri)`, unless the path is meant as a glob."""
        return self.root + self.path

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    @property
    def parent(self) -> Place:
        return replace(self, path=posixpath.dirname(self.path))

    @property
    def in_bucket(self) -> bool:
        return store_of(self.root) in BUCKET_STORES

    @property
    def is_beyond_spark(self) -> bool:
        """Whether it is in a store for which Spark has no connector, so that only pyarrow can reach it."""
        return self.in_bucket and not self.access.spark_reaches

    def parents(self) -> Iterator[Place]:
        """A bucket is one, but the top of a disk is none."""
        if self.parent.path.strip("/") or (self.in_bucket and self.path != "/"):
            yield self.parent
            yield from self.parent.parents()

    def either_way(self, by_arrow: Callable[[Storage], T], by_spark: Callable[[], T]) -> T:
        """With pyarrow; or through Spark, if it is left to Spark or pyarrow is turned away."""
        if self.storage is not None:
            try:
                return by_arrow(self.storage)
            except Unreachable as error:
                self.access.give_way(error)
        return by_spark()

    def exists(self, glob: str = "") -> bool:
        """Whether the place exists or, with a `glob`, holds a name that matches it, hidden ones included."""

        def by_arrow(storage: Storage) -> bool:
            if GLOB.search(glob):
                return bool(matching((each.base_name for each in storage.listing(self.key)), glob))
            return storage.info((self / glob).key).type != fs.FileType.NotFound

        pattern = posixpath.join(literal(self.uri), glob).rstrip("/")
        return self.either_way(by_arrow, lambda: self.files_by_spark(pattern) is not None)

    def is_file(self) -> bool:
        return self.either_way(lambda storage: storage.info(self.key).is_file, lambda: self.files() == [self])

    def is_glob(self) -> bool:
        """A name such as "a [2].csv" is a glob only if no path has it."""
        return literal(self.path) != self.path and not self.exists()

    def names(self) -> list[str]:
        """What a folder holds. Through Spark: its files that are not hidden."""
        return self.either_way(
            lambda storage: sorted(each.base_name for each in storage.listing(self.key)),
            lambda: [file.name for file in self.files() or () if file.parent == self],
        )

    def matches(self) -> list[Place]:
        """The files and folders that the path matches as a glob. The place must have a `storage`.

        As in a shell, a name that begins with a dot is matched only by a dot. It may be a draft that was left behind.
        """
        found = [replace(self, path="/")]
        for step in self.path.strip("/").split("/"):
            if GLOB.search(step):
                listed = zip(found, in_parallel(Place.names, found), strict=True)
                found = [folder / name for folder, names in listed for name in names if globs.matches(step, name)]
                found = [each for each in found if step.startswith(".") or not each.name.startswith(".")]
            else:
                found = [folder / globs.unescaped(step) for folder in found]
        return [place for place, is_there in zip(found, in_parallel(Place.exists, found), strict=True) if is_there]

    def files(self, *, as_glob: bool = False) -> list[Place] | None:
        """The files that Spark sees at any depth, here or under the glob; None if there is no such path."""

        def by_arrow(storage: Storage) -> list[Place] | None:
            tops = self.matches() if as_glob else [self]
            found = [files for files in in_parallel(lambda top: _files_under(storage, top), tops) if files is not None]
            return sorted(file for files in found for file in files) if found else None

        def by_spark() -> list[Place] | None:
            return self.files_by_spark(self.uri if as_glob else literal(self.uri))

        return by_spark() if as_glob and self.access.spark_reaches else self.either_way(by_arrow, by_spark)

    @without_traces()
    def files_by_spark(self, pattern: str) -> list[Place] | None:
        """As `files`, for a pattern as Spark's readers take it."""
        try:
            reader = self.spark.read.format("binaryFile").option("recursiveFileLookup", True)
            files = files_of(reader.load(pattern))
        except Exception as error:
            if "PATH_NOT_FOUND" in str(error):
                return None
            raise InputError(f"Cannot reach {self}: {first_line(error)}") from None
        return [replace(file, access=self.access) if file.root == self.root else file for file in files]

    @without_traces()
    def first_line(self) -> str | None:
        """Of a text file or a folder of them, read through Spark."""
        try:
            lines = self.spark.read.text(literal(self.uri)).limit(1)
            batches = arrow_batches(lines)  # on Connect, collect() reads a setting, which serverless may refuse
            rows = lines.collect() if batches is None else [row for batch in batches for row in batch.to_pylist()]
        except Exception as error:
            if "PATH_NOT_FOUND" in str(error):
                return None
            raise InputError(f"Cannot read {self}: {first_line(error)}") from None
        return rows[0]["value"] if rows else None

    def resolved(self) -> Place:
        """With links and mount points followed, as far as this process can see them. A bucket has none."""
        if self.on_disk:
            return replace(self, path=os.path.realpath(self.path))
        if self.root == "dbfs:" and self.storage is not None:
            return Place.of(None, self.key).resolved()
        for place in () if self.in_bucket else (self, *self.parents()):
            with suppress(Exception):  # it does not exist yet, or this is Connect
                filesystem, path = hadoop_path(self.spark, place.uri)  # type: ignore[misc]
                real = Place.of(self.spark, filesystem.resolvePath(path).toString() + self.path[len(place.path) :])
                return real.resolved() if real.on_disk else real
        return self

    def holds(self, other: Place) -> bool:
        """Whether `other` is this place or lies in it, however the two are spelt."""
        outer, inner = self.resolved(), other.resolved()
        if outer.on_disk and inner.on_disk and outer.exists():  # a disk may ignore letter case
            return any(each.exists() and os.path.samefile(outer.path, each.path) for each in (inner, *inner.parents()))
        if outer.root and inner.root and _canonical(outer.root) != _canonical(inner.root):
            return False
        return f"{inner_path(inner.uri)}/".startswith(inner_path(outer.uri).rstrip("/") + "/")

    def hint(self, *others: str) -> str:
        """For a missing place: the nearest name, at the first step of the path that goes wrong."""
        with suppress(Exception):  # a suggestion must not hide the error
            step = next(each for each in (self, *self.parents()) if each.parent.exists())
            if known := [*(name for name in step.parent.names() if not name.startswith(".")), *others]:
                return f" Nothing in {step.parent} is named {step.name!r}. {nearest(step.name, known)}"
        return ""


def files_of(frame: Any) -> list[Place]:
    """The files that a DataFrame reads, as far as Spark knows."""
    spark = frame.sparkSession
    top_of = cache(lambda root: Place.of(spark, f"{root}/"))  # it asks the JVM

    def place(uri: str) -> Place:
        root, path, _ = parsed(uri.replace("?", "%3F"))
        return Place.of(spark, unquote(uri)) if root == "dbfs:" else replace(top_of(root), path=unquote(path))

    return sorted(map(place, frame.inputFiles()))


def _files_under(storage: Storage, top: Place) -> list[Place] | None:
    """Those that have something in them, and no hidden name."""
    if entries := storage.listing(top.key, recursive=True):
        names = (each.path[len(top.key) :].strip("/") for each in entries if each.is_file and each.size)
        return [top / name for name in names if not HIDDEN.search(name)]
    if (found := storage.info(top.key)).type == fs.FileType.NotFound:
        return None
    return [top] if found.is_file and found.size and not HIDDEN.search(top.name) else []


def _canonical(root: str) -> tuple[str, str]:
    store, host = store_of(root), root.partition("//")[2]
    return store, host.rpartition("@")[2] if store == "s3" else host


def _qualified(spark: Any, text: str) -> str:
    """In Spark's default filesystem. On this machine's disk a relative path starts at Python's working folder."""
    if found := hadoop_path(spark, text if text.startswith("/") else f"./{text}"):  # a colon would start a scheme
        full = found[0].makeQualified(found[1]).toString()
        return text if full.startswith("file:") else full
    probe = uuid.uuid4().hex
    try:
        with without_traces():
            _ = spark.read.format("binaryFile").load(posixpath.join(literal(text), probe)).schema
    except Exception as error:  # which names the missing path in full
        if named := re.search(f"Path does not exist: (.*)/{probe}", str(error)):
            return globs.unescaped(named[1])
    return text
