"""The footers of Parquet files in a store. The driver fetches each once, and hands it on to the tasks."""

import zlib
from contextlib import closing, suppress

import pyarrow as pa
import pyarrow.parquet as pq

from spark_enet.sources.parquet.read_ahead import ReadAhead, RemoteFile
from spark_enet.store.storage import Storage

KEPT_BYTES = 32 << 20  # of compressed footers, which go to every executor; tasks fetch any others again


class FooterCache:
    """For one listing of a table."""

    def __init__(self, storage: Storage) -> None:
        self._storage, self._kept_bytes = storage, 0
        self.kept: dict[str, bytes] = {}

    def packed(self, path: str, size: int) -> bytes:
        if (footer := self.kept.get(path)) is None:
            footer = fetch_packed(self._storage, path, size)
            if self._kept_bytes + len(footer) <= KEPT_BYTES:
                self.kept[path] = footer
                self._kept_bytes += len(footer)
        return footer


def fetch_packed(storage: Storage, path: str, size: int) -> bytes:
    """The footer in Parquet's own encoding, which any version of pyarrow reads, and compressed."""
    encoded = pa.BufferOutputStream()
    _fetch(storage, path, size).write_metadata_file(encoded)
    return zlib.compress(encoded.getvalue(), 1)


def unpacked(footer: bytes) -> pq.FileMetaData:
    return pq.read_metadata(pa.BufferReader(zlib.decompress(footer)))


def _fetch(storage: Storage, path: str, size: int) -> pq.FileMetaData:
    """A dataset's fragment can be told the file's size since pyarrow 15, which spares a request.

    Its errors do not tell a damaged file from a busy store. So after one, the footer is read as the rows are.
    """
    import pyarrow.dataset as ds  # it loads pandas, which would slow every start

    with suppress(TypeError, OSError, pa.ArrowException):
        return ds.ParquetFileFormat().make_fragment(path, storage.filesystem, file_size=size).metadata
    with closing(ReadAhead(storage)) as ahead:
        return pq.read_metadata(pa.PythonFile(RemoteFile(ahead, path, size), mode="r"))
