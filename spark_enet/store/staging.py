"""Tables in a store for which Spark has no connector. Where Spark runs on this machine, they pass through its disk."""

import atexit
import posixpath
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa

from spark_enet.errors import InputError, SparkEnetError, logger
from spark_enet.runtime.session import runs_on_this_machine
from spark_enet.store.documents import SUCCESS
from spark_enet.store.paths import Place
from spark_enet.store.storage import Storage, in_parallel

REQUEST_BYTES = 8 << 20


def _storage_beside_spark(place: Place, verb: str) -> Storage:
    if not runs_on_this_machine(place.spark):
        raise InputError(
            f"Spark has no connector for {place}, and needs one to {verb} that table. Add it to spark.jars.packages: "
            "hadoop-aws for S3, hadoop-azure for Azure, or gcs-connector for Google Cloud Storage."
        )
    assert place.storage is not None
    return place.storage


def downloaded(place: Place, files: Sequence[Place]) -> Place:
    """The same path or glob, in a copy of these files. The copy lasts until this process ends."""
    storage, folder = _storage_beside_spark(place, "read"), Path(tempfile.mkdtemp(prefix="spark-enet-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    logger.info("Spark has no connector for %s, so it is copied to %s for this run.", place, folder)

    def download(file: Place) -> None:
        source, copy = storage.open(file.key), folder / file.path.lstrip("/")
        if ".." in file.path.split("/"):
            raise InputError(f"{file} cannot be copied to a disk under that name. Rename it.")
        copy.parent.mkdir(parents=True, exist_ok=True)
        with copy.open("wb") as output:
            for start in range(0, source.size, REQUEST_BYTES):
                output.write(source.read(start, start + REQUEST_BYTES))

    in_parallel(download, files)
    return Place.of(place.spark, f"file:{folder}{place.path}")


@contextmanager
def uploading(output: Place, *, one_file: bool) -> Iterator[Place]:
    """A new folder for Spark to write. Its files, or its one file, then take the place of what is at `output`.

    The old files go only once the new ones are all there. In between, the folder has no _SUCCESS.
    """
    storage = _storage_beside_spark(output, "write")
    with tempfile.TemporaryDirectory(prefix="spark-enet-") as scratch:
        yield Place.of(output.spark, f"file:{scratch}/table")
        parts = sorted(Path(scratch, "table").glob("part-*"))
        keys = {part: output.key if one_file else posixpath.join(output.key, part.name) for part in parts}
        old = [each.path for each in storage.listing(output.key, recursive=True) if each.is_file]
        if (success := (output / SUCCESS).key) in old:
            storage.delete(success)
        _upload(storage, keys, undo=not one_file)
        in_parallel(storage.delete, set(old) - {success})
        if not one_file:
            storage.write(success, b"")


def _upload(storage: Storage, keys: dict[Path, str], *, undo: bool) -> None:
    def upload(part: Path) -> None:
        with pa.memory_map(str(part)) as file:
            storage.write(keys[part], file.read_buffer())

    try:
        in_parallel(upload, keys)
    except BaseException:
        with suppress(SparkEnetError):
            in_parallel(storage.delete, keys.values() if undo else ())
        raise
