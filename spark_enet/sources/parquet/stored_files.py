"""What the driver has learnt of a table's files during one fit, so that it asks a store nothing twice."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pyarrow.parquet as pq
from pyarrow import fs

from spark_enet.sources.parquet.footers import FooterCache
from spark_enet.sources.parquet.row_groups import blaming, opened, require_size
from spark_enet.store.arrow import ArrowStore
from spark_enet.store.stamps import Stamp, stamps_of


class StoredFiles:
    """`listed` are the entries of pyarrow's own listing, if it has made one."""

    def __init__(self, storage: ArrowStore, listed: Sequence[fs.FileInfo] = ()) -> None:
        self.storage, self.footers = storage, FooterCache(storage)
        self._listed = listed
        self._stamps: dict[str, Stamp | None] = {}

    def stamps(self, paths: Sequence[str]) -> dict[str, Stamp | None]:
        """As they were when they were first asked for. A file that was gone has None."""
        if unknown := [path for path in paths if path not in self._stamps]:
            self._stamps |= zip(unknown, stamps_of(self.storage, unknown, self._listed), strict=True)
        return {path: self._stamps[path] for path in paths}

    @contextmanager
    def opened(self, path: str, sparks_size: int | None = None, buffer_size: int = 0) -> Iterator[pq.ParquetFile]:
        """The file must have the size that Spark has listed, if it has."""
        size = sparks_size
        if self.storage.is_remote:
            with blaming(self.storage, path):
                if (stamp := self.stamps([path])[path]) is None:
                    raise FileNotFoundError(path)
            require_size(self.storage.shown(path), size := stamp.size, sparks_size)
        with opened(self.storage, path, size, self.footers, buffer_size) as file:
            yield file
