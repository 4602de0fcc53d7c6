"""Saving on any filesystem that Spark can write to, through the DataFrame API alone, as Connect requires.

There is no atomic rename to be had that way. So to overwrite, the new text is first completed in `pending`, then
written over `metadata`; a reader takes `metadata` if it is there, and otherwise `pending`.
"""

import re

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from spark_enet.errors import InputError, first_line
from spark_enet.sources.session import classic_context
from spark_enet.store import local


def default_filesystem(spark: SparkSession) -> str | None:
    """Where a path without a scheme leads, or None on Connect, where every path is the server's."""
    context = classic_context(spark)
    return None if context is None else context._jsc.hadoopConfiguration().get("fs.defaultFS", "file:")


def is_on_disk(path: str, default: str | None) -> bool:
    return default is not None and (path if re.match(r"\w{2,}:/", path) else default).startswith("file:")


def is_local(spark: SparkSession | None, path: str) -> bool:
    """Whether this process can reach the path as a plain file."""
    if spark is None and not is_on_disk(path, "file:"):
        raise InputError(f"Reaching {path} needs Spark. Start a SparkSession first.")
    return spark is None or is_on_disk(path, default_filesystem(spark))


def literal(path: str) -> str:
    """`path` with the characters that Hadoop would take for a glob escaped."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


def _missing(error: Exception) -> bool:
    return isinstance(error, AnalysisException) and "Path does not exist" in str(error)


def exists(spark: SparkSession | None, path: str) -> bool:
    if spark is None or is_local(spark, path):
        return local.as_path(path).exists()
    try:
        spark.read.format("binaryFile").load(literal(path)).inputFiles()
    except Exception as error:
        if _missing(error):
            return False
        raise InputError(f"Cannot reach {path}: {first_line(error)}") from None
    return True


def _line(spark: SparkSession, folder: str) -> str | None:
    try:
        lines = spark.read.text(literal(folder)).limit(1)
        # On Connect, collect() reads a setting, which serverless may refuse.
        found = (
            lines.toArrow()[0].to_pylist() if hasattr(type(lines), "toArrow") else [row[0] for row in lines.collect()]
        )
    except Exception as error:
        if _missing(error):
            return None
        raise InputError(f"Cannot read {folder}: {first_line(error)}") from None
    return found[0] if found else None


def read(spark: SparkSession | None, path: str) -> str:
    if is_local(spark, path) or spark is None:
        return local.read(path)
    text = _line(spark, f"{path}/{local.METADATA}") or _line(spark, f"{path}/{local.PENDING}")
    if text is None:
        raise InputError(f"There is no saved model at {path}: its {local.METADATA} is missing or empty.")
    return text


def put(spark: SparkSession, folder: str, text: str | None) -> None:
    """Make `folder` hold one line of text, or none."""
    frame = spark.range(0 if text is None else 1).select(F.lit(text or ""))
    try:
        frame.coalesce(1).write.mode("overwrite").text(folder)
    except Exception as error:
        raise InputError(f"Cannot write {folder}: {first_line(error)}") from None


def write(spark: SparkSession | None, path: str, text: str, *, overwrite: bool) -> None:
    if is_local(spark, path) or spark is None:
        return local.write(path, text, overwrite=overwrite)
    metadata, pending = f"{path}/{local.METADATA}", f"{path}/{local.PENDING}"
    if not exists(spark, path):
        return put(spark, metadata, text)
    if not overwrite:
        raise local.exists_error(path)
    if _line(spark, metadata) is not None:  # otherwise `pending` holds the only whole model, from a save that died
        put(spark, pending, text)
    put(spark, metadata, text)
    return put(spark, pending, None)
