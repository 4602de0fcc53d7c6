"""The footers of Parquet files. In a store, the driver fetches each once and hands it on to the tasks."""

import base64
import io
import zlib
from contextlib import closing, suppress

import pyarrow as pa
import pyarrow.parquet as pq

from spark_enet.sources.parquet.read_ahead import ReadAhead, RemoteFile
from spark_enet.store.arrow import ArrowStore

KEPT_BYTES = 32 << 20  # of compressed footers, which go to every executor; tasks fetch any others again
TAIL_BYTES = 64 << 10  # most footers are shorter, and so take one read
_MAGIC, _TRAILER_BYTES = b"PAR1", 8  # a file ends with its footer's length, and the magic
_ARROW_KEY, _OTHER_KEY = b"\x0cARROW:schema", b"\x0cARROW:unused"  # each after its length, as Thrift has a text


class FooterCache:
    """For one listing of a table."""

    def __init__(self, storage: ArrowStore) -> None:
        self._storage, self._kept_bytes = storage, 0
        self.kept: dict[str, bytes] = {}

    def packed(self, path: str, size: int) -> bytes:
        if (footer := self.kept.get(path)) is None:
            footer = fetch_packed(self._storage, path, size)
            if self._kept_bytes + len(footer) <= KEPT_BYTES:
                self.kept[path] = footer
                self._kept_bytes += len(footer)
        return footer


def of_file(file: pa.NativeFile) -> pq.FileMetaData:
    return _parsed(_encoded(file))


def fetch_packed(storage: ArrowStore, path: str, size: int) -> bytes:
    """The footer in Parquet's own encoding, which any version of pyarrow reads, and compressed."""
    return zlib.compress(_fetch(storage, path, size), 1)


def unpacked(footer: bytes) -> pq.FileMetaData:
    return _parsed(zlib.decompress(footer))


def _parsed(encoded: bytes) -> pq.FileMetaData:
    """Without the Arrow types that a writer may have noted, since Spark goes by Parquet's own types alone.

    Text is then text, whether it was written from a view, a dictionary or a large string; and likewise for lists.
    pyarrow has no option for that, so the note's key is renamed.
    """
    before, key, after = encoded.rpartition(_ARROW_KEY)
    return pq.read_metadata(pa.BufferReader(before + _OTHER_KEY + after if key else encoded))


def noted_times(file: pq.ParquetFile) -> dict[str, pa.DataType]:
    """The durations and the times with a zone, as the writer noted them. A pyarrow expression may depend on those."""
    with suppress(KeyError, TypeError, ValueError, OSError, pa.ArrowException):
        noted = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(file.metadata.metadata[_OTHER_KEY[1:]])))
        return {
            each.name: each.type for each in noted if pa.types.is_duration(each.type) or getattr(each.type, "tz", None)
        }
    return {}


def _encoded(file: pa.NativeFile) -> bytes:
    """The footer as a Parquet file of its own."""
    size = file.size()
    start = max(size - TAIL_BYTES, 0)
    tail = file.read_at(size - start, start)
    length = int.from_bytes(tail[-_TRAILER_BYTES : -len(_MAGIC)], "little") + _TRAILER_BYTES
    if tail.endswith(b"PARE"):
        raise pa.ArrowNotImplementedError("its footer is encrypted")
    if not tail.endswith(_MAGIC) or length > size:
        raise pa.ArrowInvalid("Parquet magic bytes not found in footer. It is truncated, or no Parquet.")
    if length > len(tail):
        tail = file.read_at(length - len(tail), size - length) + tail
    return _MAGIC + tail[-length:]


def _fetch(storage: ArrowStore, path: str, size: int) -> bytes:
    """A dataset's fragment can be told the file's size since pyarrow 15, which spares a request.

    Its errors do not tell a damaged file from a busy store. So after one, the footer is read as the rows are.
    """
    import pyarrow.dataset as ds  # it loads pandas, which would slow every start

    with suppress(TypeError, OSError, pa.ArrowException):
        fragment, encoded = ds.ParquetFileFormat().make_fragment(path, storage.filesystem, file_size=size), io.BytesIO()
        fragment.metadata.write_metadata_file(encoded)
        return encoded.getvalue()
    with closing(ReadAhead(storage)) as ahead:
        return _encoded(pa.PythonFile(RemoteFile(ahead, path, size), mode="r"))
