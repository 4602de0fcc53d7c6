"""A path, qualified as Spark would qualify it."""

from __future__ import annotations

import os
import posixpath
import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, TypeVar

from spark_enet.errors import InputError, Unreachable, logger, nearest, without_credentials
from spark_enet.runtime.handles import classic_context, connector_for, hadoop_path
from spark_enet.runtime.quiet import without_traces
from spark_enet.store.arrow import DISK, LOCAL, ArrowStore
from spark_enet.store.base import Store
from spark_enet.store.choice import settings_for, stores_for
from spark_enet.store.globs import literal, unescaped
from spark_enet.store.local import SCHEME, as_path, is_local
from spark_enet.store.machine import WAY_OUT, environments_endpoint
from spark_enet.store.spark import SparkStore, root_and_path
from spark_enet.store.uris import BUCKET_STORES, canonical, inner_path, parsed, store_of

T = TypeVar("T")


@dataclass(frozen=True, order=True, repr=False)
class Place:
    """`root` is a scheme and a host. The first of the `stores` makes the requests, here and in places made of this.

    If the root `is_respelled`, the user wrote s3:// for what Spark knows only as s3a://.
    """

    root: str
    path: str
    stores: list[Store] = field(compare=False)
    spark: Any = field(default=None, compare=False)
    is_respelled: bool = field(default=False, compare=False)

    @classmethod
    def of(cls, spark: Any, location: str | os.PathLike[str]) -> Place:
        """Without a session, a path with no scheme is this machine's. On Connect even `file:` is the server's."""
        text = os.fspath(location)
        if spark is not None and not SCHEME.match(text):
            text = _qualified(spark, text)
        if is_local(text) and (spark is None or classic_context(spark)):
            stores: list[Store] = [DISK] if spark is None else [DISK, SparkStore(spark, "file:")]
            return cls("file:", os.path.abspath(as_path(text)), stores, spark)
        written, path, query = parsed(text)
        root = written if query else _as_spark_spells(spark, written)
        return cls(root, path, stores_for(spark, root, path, query), spark, is_respelled=root != written)

    @classmethod
    def of_file(cls, spark: Any, location: str | os.PathLike[str]) -> Place:
        """For what the driver reads or writes itself, such as a report: only a remote scheme leads off this machine."""
        return cls.of(None if is_local(os.fspath(location)) else spark, location)

    def __str__(self) -> str:
        return self.path if self.on_disk else without_credentials(self.uri)

    def __repr__(self) -> str:
        return f"Place({str(self)!r})"

    def __truediv__(self, name: str) -> Place:
        return replace(self, path=posixpath.join(self.path, name))

    @property
    def store(self) -> Store:
        return self.stores[0]

    @property
    def storage(self) -> ArrowStore:
        """pyarrow's store. If only Spark may make the requests, Unreachable says why."""
        for store in self.stores:
            if isinstance(store, ArrowStore):
                return store
        assert isinstance(self.store, SparkStore)
        raise Unreachable(self.store.reason, WAY_OUT)

    def through_spark(self) -> Place | None:
        """The same place, whose requests Spark makes. There is none if Spark has no connector for it."""
        sparks: list[Store] = [store for store in self.stores if isinstance(store, SparkStore)]
        return replace(self, stores=sparks) if sparks else None

    def ask(self, request: Callable[[Store], T]) -> T:
        """A request that changes nothing. If pyarrow is refused, Spark makes it, and every later one."""
        try:
            return request(self.store)
        except Unreachable as refusal:
            if self.through_spark() is None:
                raise
            logger.info("Going through Spark, which is slower. %s.", refusal.cause)
            self.stores[:] = [SparkStore(self.spark, self.root, refusal.cause)]
        return request(self.store)

    @property
    def on_disk(self) -> bool:
        """Whether it is on this machine's own."""
        return isinstance(self.store, ArrowStore) and self.store.kind == LOCAL and not self.store.is_remote

    @property
    def key(self) -> str:
        """The path in its `storage`."""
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

    def parents(self) -> Iterator[Place]:
        """A bucket is one, but the top of a disk is none."""
        if self.parent.path.strip("/") or (self.in_bucket and self.path != "/"):
            yield self.parent
            yield from self.parent.parents()

    def pattern(self, glob: str = "") -> str:
        """For a store: this very path, or what matches the `glob` below it."""
        return posixpath.join(literal(self.path), glob) if glob else literal(self.path)

    def exists(self, glob: str = "") -> bool:
        return self.ask(lambda store: store.exists(self.pattern(glob)))

    def is_file(self) -> bool:
        return self.ask(lambda store: store.is_file(self.path))

    def is_glob(self) -> bool:
        """A name such as "a [2].csv" is a glob only if no path has it."""
        return literal(self.path) != self.path and not self.exists()

    def names(self) -> list[str]:
        return self.ask(lambda store: store.names(self.path))

    def text(self, most: int | None = None) -> str | None:
        return self.ask(lambda store: store.read_text(self.path, most))

    def files(self, pattern: str | None = None) -> list[Place] | None:
        """Those that Spark's readers take from here, or from a `pattern` under this root; None if nothing matches."""
        has_slash_in_braces = pattern and re.search(r"\{[^}]*/", pattern)  # only Hadoop takes one
        place = (has_slash_in_braces and self.through_spark()) or self
        paths = place.ask(lambda store: store.files(pattern or self.pattern()))
        return None if paths is None else [replace(self, path=path) for path in paths]

    def resolved(self) -> Place:
        """With links and mount points followed, as far as this process can see them. A bucket has none."""
        if self.on_disk:
            return replace(self, path=os.path.realpath(self.path))
        if self.root == "dbfs:" and isinstance(self.store, ArrowStore):
            return Place.of(None, self.key).resolved()
        if self.in_bucket or classic_context(self.spark) is None:
            return self
        for place in (self, *self.parents()):
            with suppress(Exception):  # it does not exist yet
                filesystem, path = hadoop_path(self.spark, place.uri)
                real = Place.of(self.spark, filesystem.resolvePath(path).toString() + self.path[len(place.path) :])
                return real.resolved() if real.on_disk else real
        return self

    def holds(self, other: Place) -> bool:
        """Whether `other` is this place or lies in it, however the two are spelt."""
        outer, inner = self.resolved(), other.resolved()
        if outer.on_disk and inner.on_disk and outer.exists():  # a disk may ignore letter case
            return any(each.exists() and os.path.samefile(outer.path, each.path) for each in (inner, *inner.parents()))
        if outer.root and inner.root and canonical(outer.root) != canonical(inner.root):
            return False
        return f"{inner_path(inner.uri)}/".startswith(inner_path(outer.uri).rstrip("/") + "/")

    def hint(self, *others: str) -> str:
        """For a missing place: the nearest name, at the first step of the path that goes wrong."""
        with suppress(InputError, OSError, StopIteration):  # a suggestion must not hide the error
            step = next(each for each in (self, *self.parents()) if each.parent.exists())
            if known := [*(name for name in step.parent.names() if not name.startswith(".")), *others]:
                return f" Nothing in {step.parent} is named {step.name!r}. {nearest(step.name, known)}"
        return ""


def files_of(frame: Any) -> list[Place]:
    """The files that a DataFrame reads, as far as Spark knows."""
    spark = frame.sparkSession
    top_of = cache(lambda root: Place.of(spark, f"{root}/"))  # it asks the JVM

    def place(root: str, path: str) -> Place:
        return Place.of(spark, root + path) if root == "dbfs:" else replace(top_of(root), path=path)

    return sorted(place(*root_and_path(uri)) for uri in frame.inputFiles())


def _as_spark_spells(spark: Any, root: str) -> str:
    """Outside EMR and Databricks, Spark knows S3 only as s3a://. An endpoint that only pyarrow has is not Spark's."""
    if not root.startswith(("s3://", "s3n://")) or (root.startswith("s3:") and connector_for(spark, root)):
        return root
    other = re.sub("^s3n?", "s3a", root)
    if connector_for(spark, other) is None:
        return root
    return root if environments_endpoint() and "endpoint" not in settings_for(spark, root).values else other


def _qualified(spark: Any, text: str) -> str:
    """In Spark's default filesystem. On this machine's disk a relative path starts at Python's working folder."""
    if classic_context(spark):
        with suppress(Exception):  # whoever opens the path says what is wrong with it
            filesystem, path = hadoop_path(spark, text if text.startswith("/") else f"./{text}")  # a colon is no scheme
            full = filesystem.makeQualified(path).toString()
            return text if full.startswith("file:") else full
    probe = uuid.uuid4().hex
    try:
        with without_traces():
            _ = spark.read.format("binaryFile").load(posixpath.join(literal(text), probe)).schema
    except Exception as error:  # which names the missing path in full
        if named := re.search(f"Path does not exist: (.*)/{probe}", str(error)):
            return unescaped(named[1])
    return text
