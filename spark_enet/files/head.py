"""The first bytes of a file. Spark fetches them from any filesystem; this machine's files are opened directly."""

import bz2
import gzip
import zlib

from spark_enet.errors import InputError, explained
from spark_enet.store.globs import literal
from spark_enet.store.paths import Place

COMPRESSED = (".gz", ".bz2", ".deflate", ".zst", ".zstd", ".lz4", ".snappy")


def head(file: Place, size: int) -> bytes:
    """The first `size` bytes, decompressed, or all if there are fewer."""
    if not file.on_disk or file.name.endswith(COMPRESSED[2:]):
        return _head_by_spark(file, size)[:size]
    opener = gzip.open if file.name.endswith(".gz") else bz2.open if file.name.endswith(".bz2") else open
    try:
        with opener(file.path, "rb") as stream:
            return stream.read(size)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {file}: {error}.") from None


def _head_by_spark(file: Place, size: int) -> bytes:
    # Spark's text reader does not decode, so lines joined again are the file's bytes.
    with explained(f"Cannot read {file}"):
        lines = file.spark.read.text(literal(file.uri), lineSep="\n").selectExpr(f"substring(binary(value), 1, {size})")
        count = 32
        while True:
            rows = lines.limit(count).collect()
            data = b"\n".join(bytes(row[0]) for row in rows)
            if len(data) >= size or len(rows) < count:
                break
            count = int(count * 1.25 * size / len(data)) + 32
    # The reader takes half of UTF-16's last line end.
    return data + b"\n" if data.endswith(b"\x00") and len(data) % 2 else data
