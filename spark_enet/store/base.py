"""What the driver does to paths under one root. pyarrow does it in arrow.py, and Spark in spark.py."""

from typing import Protocol


class Store(Protocol):
    """A `path` starts below the root. A `pattern` is such a path as Hadoop's globs spell it."""

    def exists(self, pattern: str) -> bool:
        """Whether a file or a folder matches, hidden or not."""

    def is_file(self, path: str) -> bool: ...

    def names(self, folder: str) -> list[str]:
        """What the folder holds. Spark shows only its files that are not hidden."""

    def files(self, pattern: str) -> list[str] | None:
        """The paths of the files that Spark's readers take from it, at any depth; None if nothing matches."""

    def read(self, path: str) -> bytes: ...

    def write(self, path: str, content: bytes) -> None:
        """A file that was there stays until the new one is complete."""

    def read_text(self, path: str, most: int | None = None) -> str | None:
        """A file of one line, or such a folder's first part; or its `most` first characters. None if there is none."""

    def write_text(self, folder: str, text: str) -> None:
        """Make the folder hold that one line, as Spark's writers would."""

    def move(self, source: str, target: str) -> None:
        """A file or a folder, to where nothing is. In a bucket, a folder moves file by file."""

    def delete(self, path: str) -> None:
        """A file or a folder, if it is there."""
