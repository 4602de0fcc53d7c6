"""A path, qualified as Spark would qualify it."""

from __future__ import annotations

import os
import posixpath
import re
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import filter as matching
from typing import Any
from urllib.parse import unquote

from pyarrow import fs

from spark_enet.errors import InputError, first_line, nearest
from spark_enet.runtime.private import arrow_batches, classic_context, hadoop_path
from spark_enet.store.local import SCHEME, as_path, is_local

GLOB = re.compile(r"[*?\[{]")


def literal(path: str) -> str:
    """`path` with the characters that Hadoop would take for a glob escaped."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


@dataclass(frozen=True, order=True)
class Place:
    """`root` is a scheme and host. This process opens a place that has a `filesystem`; any other takes Spark."""

    root: str
    path: str
    spark: Any = field(default=None, compare=False)
    filesystem: fs.FileSystem | None = field(default=None, compare=False)

    @classmethod
    def of(cls, spark: Any, location: str | os.PathLike[str]) -> Place:
        """Without a session, a path with no scheme is this machine's. On Connect even `file:` is the server's."""
        text = os.fspath(location)
        if spark is not None and not SCHEME.match(text):
            text = _qualified(spark, text)
        if is_local(text) and (spark is None or classic_context(spark)):
            return cls("file:", os.path.abspath(as_path(text)), spark, fs.LocalFileSystem())
        if spark is None:
            raise InputError(f"Reaching {text} needs Spark. Start a SparkSession first.")
        scheme = SCHEME.match(text)
        root = f"{scheme[1].lower()}:{f'//{scheme[2]}' if scheme[2] else ''}" if scheme else ""
        return cls(root, posixpath.normpath(re.sub("^/+", "/", text[scheme.end() :] or "/" if scheme else text)), spark)

    @classmethod
    def of_file(cls, spark: Any, location: str) -> Place:
        """For what the driver writes itself, such as a report: only a remote scheme leads off this machine."""
        return cls.of(None if is_local(location) else spark, location)

    def __str__(self) -> str:
        return self.path if self.on_disk else self.uri

    def __truediv__(self, name: str) -> Place:
        return replace(self, path=posixpath.join(self.path, name))

    @property
    def on_disk(self) -> bool:
        return isinstance(self.filesystem, fs.LocalFileSystem)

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

    def parents(self) -> Iterator[Place]:
        if self.parent.path.strip("/"):
            yield self.parent
            yield from self.parent.parents()

    def exists(self, glob: str = "") -> bool:
        """Whether the place exists or, with a `glob`, holds a name that matches it, hidden ones included."""
        if self.filesystem is None:
            return self.files(posixpath.join(literal(self.uri), glob).rstrip("/")) is not None
        if GLOB.search(glob):
            return bool(matching(self.names(), glob))
        return (self / glob if glob else self)._info().type != fs.FileType.NotFound

    def is_glob(self) -> bool:
        """A name such as "a [2].csv" is a glob only if no path has it."""
        return literal(self.path) != self.path and not self.exists()

    def _info(self) -> fs.FileInfo:
        assert self.filesystem is not None
        return self.filesystem.get_file_info(self.path)

    def names(self) -> list[str]:
        """What a folder holds. Through Spark: its files that are not hidden."""
        if self.filesystem is None:
            return [file.name for file in self.files() or () if file.parent == self]
        if self._info().type != fs.FileType.Directory:
            return []
        return sorted(each.base_name for each in self.filesystem.get_file_info(fs.FileSelector(self.path)))

    def files(self, pattern: str | None = None) -> list[Place] | None:
        """The files that Spark sees at any depth, here or under a glob; None if there is no such path."""
        try:
            reader = self.spark.read.format("binaryFile").option("recursiveFileLookup", True)
            return files_of(reader.load(pattern or literal(self.uri)))
        except Exception as error:
            if "PATH_NOT_FOUND" in str(error):
                return None
            raise InputError(f"Cannot reach {self}: {first_line(error)}") from None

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
        """With links and mount points followed, as far as this process can see them."""
        if self.on_disk:
            return replace(self, path=os.path.realpath(self.path))
        for place in (self, *self.parents()):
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
        return f"{inner.uri}/".startswith(outer.uri.rstrip("/") + "/")

    def hint(self, *others: str) -> str:
        """For a missing place: the nearest name, at the first step of the path that goes wrong."""
        with suppress(Exception):  # a suggestion must not hide the error
            step = next(each for each in (self, *self.parents()) if each.parent.exists())
            if known := [*(name for name in step.parent.names() if not name.startswith(".")), *others]:
                return f" Nothing in {step.parent} is named {step.name!r}. {nearest(step.name, known)}"
        return ""


def files_of(frame: Any) -> list[Place]:
    """The files that a DataFrame reads, as far as Spark knows."""
    return sorted(Place.of(frame.sparkSession, unquote(file)) for file in frame.inputFiles())


def _qualified(spark: Any, text: str) -> str:
    """In Spark's default filesystem. On this machine's disk a relative path starts at Python's working folder."""
    if found := hadoop_path(spark, text if text.startswith("/") else f"./{text}"):  # a colon would start a scheme
        full = found[0].makeQualified(found[1]).toString()
        return text if full.startswith("file:") else full
    probe = uuid.uuid4().hex
    try:
        _ = spark.read.format("binaryFile").load(posixpath.join(literal(text), probe)).schema
    except Exception as error:  # which names the missing path in full
        if named := re.search(f"Path does not exist: (.*)/{probe}", str(error)):
            return re.sub(r"\\(.)", r"\1", named[1])
    return text
