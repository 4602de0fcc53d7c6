"""The store whose requests Spark makes: by its readers and writers, and by Hadoop's filesystem for what those lack."""

import posixpath
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from urllib.parse import unquote

from spark_enet.errors import InputError, explained, first_line
from spark_enet.runtime.handles import hadoop_path, rows_of, shows_hadoop
from spark_enet.runtime.quiet import without_traces
from spark_enet.store.globs import literal
from spark_enet.store.uris import parsed, store_of

# How Connect deletes: an overwrite clears its path before it starts its committer, and this one refuses to start.
_NO_COMMITTER = {
    "mapreduce.fileoutputcommitter.algorithm.version": "0",
    "mapreduce.fileoutputcommitter.marksuccessfuljobs": "false",
}
_ITS_REFUSAL = "algorithm version"


def root_and_path(uri: str) -> tuple[str, str]:
    """Of one of a DataFrame's `inputFiles`."""
    root, path, _ = parsed(uri.replace("?", "%3F"))
    return root, unquote(path)


@dataclass(frozen=True)
class SparkStore:
    """A `Store`. The `reason` says why pyarrow does not make the requests, if it does not."""

    spark: Any
    root: str
    reason: str = ""

    @cached_property
    def can_move(self) -> bool:
        """Spark Connect cannot, nor can it write a single file."""
        return shows_hadoop(self.spark)

    def _loaded(self, pattern: str, load: Any) -> Any:
        """What `load` makes of the pattern's URI, or None if nothing matches."""
        try:
            with without_traces():
                return load(literal(self.root) + pattern)
        except Exception as error:
            if "PATH_NOT_FOUND" in str(error):
                return None
            raise InputError(f"Cannot reach {self.root}{pattern}: {first_line(error)}") from None

    def exists(self, pattern: str) -> bool:
        return self.files(pattern) is not None

    def is_file(self, path: str) -> bool:
        return self.files(literal(path)) == [path]

    def names(self, folder: str) -> list[str]:
        files = map(posixpath.split, self.files(literal(folder)) or ())
        return [name for parent, name in files if parent == folder]

    def files(self, pattern: str) -> list[str] | None:
        reader = self.spark.read.format("binaryFile").option("recursiveFileLookup", True)
        uris = self._loaded(pattern, lambda uri: reader.load(uri).inputFiles())
        return None if uris is None else sorted(root_and_path(uri)[1] for uri in uris)

    def read_text(self, path: str, most: int | None = None) -> str | None:
        lines = self._loaded(literal(path), lambda uri: rows_of(self.spark.read.text(uri).limit(1)))
        return lines[0]["value"][:most] if lines else None

    def write_text(self, folder: str, text: str) -> None:
        line = self.spark.sql("SELECT :text", args={"text": text})
        with explained(f"Cannot write {self.root}{folder}"):
            line.write.mode("overwrite").text(self.root + folder, compression="none")

    def _in_hadoop(self, path: str) -> tuple[Any, Any]:
        if not self.can_move:
            raise InputError(f"Spark Connect cannot open {self.root}{path} as one file, and {self.reason}.")
        return hadoop_path(self.spark, self.root + path)

    def read(self, path: str) -> bytes:
        filesystem, file = self._in_hadoop(path)
        stream = filesystem.open(file)
        try:
            return bytes(stream.readAllBytes())
        finally:
            stream.close()

    def write(self, path: str, content: bytes) -> None:
        """S3 and GCS show a file only once it is complete. Elsewhere a draft is renamed."""
        folder, name = posixpath.split(path)
        draft = path if store_of(self.root) in ("s3", "gs") else posixpath.join(folder, f".{name}.tmp")
        (filesystem, file), (_, target) = self._in_hadoop(draft), self._in_hadoop(path)
        if filesystem.isDirectory(target):
            raise InputError(f"Cannot write {self.root}{path}: it is a folder.")
        stream = filesystem.create(file)
        stream.write(bytearray(content))
        stream.close()
        if draft != path and not filesystem.rename(file, target):  # HDFS renames over no file
            filesystem.delete(target, False)
            self.move(draft, path)

    def move(self, source: str, target: str) -> None:
        refusal = f"Cannot move {self.root}{source} to {self.root}{target}"
        with explained(refusal):
            filesystem, path = self._in_hadoop(source)
            if not filesystem.rename(path, self._in_hadoop(target)[1]):
                raise InputError(f"{refusal}: the filesystem refused.")

    def delete(self, path: str) -> None:
        with explained(f"Cannot delete {self.root}{path}"):
            if self.can_move:
                filesystem, found = self._in_hadoop(path)
                filesystem.delete(found, True)
            else:
                self._overwrite_with_nothing(path)

    def _overwrite_with_nothing(self, path: str) -> None:
        """The only way to delete on Connect. Under a committer that does start, an empty folder is left."""
        nothing = self.spark.range(0).selectExpr("string(id)")
        try:
            with without_traces():
                nothing.write.mode("overwrite").options(**_NO_COMMITTER).text(self.root + path)
        except Exception as error:
            if _ITS_REFUSAL not in str(error):
                raise
