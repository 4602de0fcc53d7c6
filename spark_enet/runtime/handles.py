"""What a session gives access to: its SparkContext, and Hadoop's filesystems and settings.

These too are private parts of PySpark, each with a fallback. They import none of it, so that a program without Spark
can use the same paths.
"""

import re
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

Settings = Callable[[str], str | None]
_NO_CONNECTOR = re.compile("No FileSystem for scheme|ClassNotFoundException")


def running_session() -> Any:
    """The active SparkSession, or None. None is started."""
    with suppress(Exception):
        return sys.modules["pyspark.sql"].SparkSession.active()
    return None


def classic_context(spark: Any) -> Any:
    """The SparkContext, or None on Connect and wherever else it is withheld."""
    with suppress(Exception):
        return spark.sparkContext
    return None


def own_jvm() -> Any:
    """The JVM that this process has started, also as a local Connect server; or None."""
    with suppress(Exception):
        return sys.modules["pyspark"].SparkContext._jvm
    return None


def arrow_batches(frame: Any) -> list[Any] | None:
    """The rows as Arrow; or None, and the caller collects them. Spark 3.5 has no public `toArrow`."""
    if hasattr(type(frame), "toArrow"):
        return frame.toArrow().to_batches()
    return frame._collect_as_arrow() if hasattr(type(frame), "_collect_as_arrow") else None


def _hadoop_configuration(spark: Any) -> Any:
    return spark._jsparkSession.sessionState().newHadoopConf()


def hadoop_path(spark: Any, path: str) -> tuple[Any, Any] | None:
    """Hadoop's FileSystem and Path for `path`; or None, and the caller makes do with Spark's readers and writers."""
    with suppress(Exception):
        found = classic_context(spark)._jvm.org.apache.hadoop.fs.Path(path)
        return found.getFileSystem(_hadoop_configuration(spark)), found
    return None


def hadoop_settings(spark: Any) -> Settings:
    """A function from a key to its value, from Hadoop's own files too; on Connect, only what the session shows."""
    with suppress(Exception):
        if classic_context(spark) is not None:
            configuration = _hadoop_configuration(spark)
            return lambda key: configuration.get(key) or None

    def shown(key: str) -> str | None:
        with suppress(Exception):
            value = spark.conf.get(key, None) or spark.conf.get(f"spark.hadoop.{key}", None)
            return None if "redacted" in value.lower() else value
        return None

    return shown


def has_connector(spark: Any, root: str) -> bool:
    """Whether Spark has a filesystem for a `root` such as s3a://bucket. PySpark from pip has none for any cloud."""
    if spark is None:
        return False
    try:
        if (context := classic_context(spark)) is None:
            _ = spark.read.format("binaryFile").load(f"{root}/{uuid.uuid4().hex}").schema
        else:
            filesystems = context._jvm.org.apache.hadoop.fs.FileSystem
            filesystems.getFileSystemClass(root.partition(":")[0], _hadoop_configuration(spark))
    except Exception as error:
        return not _NO_CONNECTOR.search(str(error))
    return True
