"""Looking at paths. Spark does it for any filesystem; this machine's files are opened directly."""

import bz2
import glob
import gzip
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from urllib.parse import unquote

from pyspark.sql import DataFrame, SparkSession

from spark_enet.errors import InputError, SparkEnetError, first_line
from spark_enet.store.hadoop import default_filesystem, is_on_disk, literal

LINE = "__line"
COMPRESSED = (".gz", ".bz2", ".deflate", ".zst", ".zstd", ".lz4", ".snappy")


@dataclass(frozen=True)
class Head:
    data: bytes
    complete: bool


@contextmanager
def explained(action: str) -> Iterator[None]:
    """Report whatever Spark raises as an InputError of one line."""
    try:
        yield
    except SparkEnetError:
        raise
    except Exception as error:
        raise InputError(f"{action}: {first_line(error)}") from None


def display(path: str) -> str:
    return re.sub("^file:(//)?(?=/)", "", path)


class Storage:
    def __init__(self, spark: SparkSession) -> None:
        self.spark = spark
        self._default = default_filesystem(spark)

    def local(self, path: str) -> str | None:
        """The path for Python's `open`, if Spark would read the same file."""
        return display(path) if is_on_disk(path, self._default) else None

    def exists(self, folder: str, name: str, is_glob: bool = True) -> bool:
        if (local := self.local(folder)) is not None:
            return bool(glob.glob(os.path.join(glob.escape(local), name if is_glob else glob.escape(name))))
        try:
            self.text([f"{literal(folder)}/{name if is_glob else literal(name)}"]).inputFiles()
        except Exception:  # A folder above the table may be closed to this user.
            return False
        return True

    def files(self, pattern: str, recursive: bool = False) -> list[str]:
        frame = self.text([pattern], recursiveFileLookup=str(recursive))
        return sorted(unquote(file) for file in frame.inputFiles())

    def text(self, patterns: Sequence[str], **options: str) -> DataFrame:
        return self.spark.read.format("text").schema(f"{LINE} string").options(**options).load(list(patterns))

    def head(self, file: str, size: int) -> Head:
        """The first `size` bytes of a file, decompressed."""
        local = self.local(file)
        if local is None or local.endswith(COMPRESSED[2:]):
            return self._head_by_spark(file, size)
        opener = gzip.open if local.endswith(".gz") else bz2.open if local.endswith(".bz2") else open
        try:
            with opener(local, "rb") as stream:
                data = stream.read(size + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"Cannot read {local}: {error}.") from None
        return Head(data[:size], len(data) <= size)

    def _head_by_spark(self, file: str, size: int) -> Head:
        # Spark's text reader does not decode, so lines joined again are the file's bytes.
        with explained(f"Cannot read {display(file)}"):
            lines = self.text([literal(file)], lineSep="\n").selectExpr(f"substring(binary({LINE}), 1, {size + 1})")
            count = 32
            while True:
                rows = lines.limit(count).collect()
                data = b"\n".join(bytes(row[0]) for row in rows)
                if len(data) > size or len(rows) < count:
                    break
                count = int(count * 1.25 * size / len(data)) + 32
        if data.endswith(b"\x00") and len(data) % 2:
            data += b"\n"  # The reader took half of UTF-16's last line end.
        return Head(data[:size], len(data) <= size)
