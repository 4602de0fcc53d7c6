"""What a session gives access to: its SparkContext, and Hadoop's filesystems and settings.

These too are private parts of PySpark. Those of Hadoop need a session that `shows_hadoop`. Nothing here imports
PySpark, so that a program without Spark can use the same paths.
"""

import json
import logging
import re
import sys
import uuid
from contextlib import suppress
from functools import lru_cache
from typing import Any

from spark_enet.errors import redact_record
from spark_enet.runtime.quiet import without_traces

PY4J_LOGGERS = ("py4j.clientserver", "py4j.java_gateway")
_NO_CONNECTOR = re.compile("No FileSystem for scheme|ClassNotFoundException")
_SET_BY_SPARK_3 = {"fs.s3a.endpoint": "s3.amazonaws.com"}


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


def arrow_batches(frame: Any) -> list[Any] | None:
    """The rows as Arrow; or None, and the caller collects them. Spark 3.5 has no public `toArrow`."""
    if hasattr(type(frame), "toArrow"):
        return frame.toArrow().to_batches()
    return frame._collect_as_arrow() if hasattr(type(frame), "_collect_as_arrow") else None


def rows_of(frame: Any) -> list[Any]:
    """Each can be indexed by a column's name. On Connect, collect() reads a setting, which serverless may refuse."""
    batches = arrow_batches(frame)
    return frame.collect() if batches is None else [row for batch in batches for row in batch.to_pylist()]


def jvm_class(spark: Any, name: str) -> Any:
    """By its whole name, which takes one call where a dotted path takes one for each package."""
    return getattr(classic_context(spark)._jvm, name)


def _hadoop_configuration(spark: Any) -> Any:
    return spark._jsparkSession.sessionState().newHadoopConf()


def shows_hadoop(spark: Any) -> bool:
    """Spark Connect does not, nor a cluster that withholds the JVM's classes."""
    with suppress(Exception):
        return classic_context(spark) is not None and _hadoop_configuration(spark).size() > 0
    return False


def hadoop_path(spark: Any, path: str) -> tuple[Any, Any]:
    """Hadoop's FileSystem and Path for `path`."""
    found = jvm_class(spark, "org.apache.hadoop.fs.Path")(path)
    return found.getFileSystem(_hadoop_configuration(spark)), found


def jvm_environment(spark: Any, name: str) -> str | None:
    return jvm_class(spark, "java.lang.System").getenv(name)


def hadoop_settings(spark: Any, prefixes: tuple[str, ...]) -> dict[str, str]:
    """Those that begin so and are not at Hadoop's default. Connect shows none from its server's own files."""
    if spark is None:
        return {}
    if shows_hadoop(spark):
        return _changed_in(spark, _hadoop_configuration(spark), prefixes)
    with suppress(Exception):  # serverless compute may show none
        keys = (row["key"] for row in rows_of(spark.sql("SET")))  # that hides the values of secrets
        by_name = {key.removeprefix("spark.hadoop."): key for key in sorted(keys, reverse=True)}  # the session's win
        return {name: spark.conf.get(key) for name, key in by_name.items() if name.startswith(prefixes)}
    return {}


def settings_when_opened(spark: Any, root: str, prefixes: tuple[str, ...]) -> dict[str, str] | None:
    """As `hadoop_settings`, if Hadoop holds a filesystem for that root. It keeps the settings of its first use."""
    configuration = _hadoop_configuration(spark)
    if configuration.getBoolean(f"fs.{root.partition(':')[0]}.impl.disable.cache", False):
        return None
    filesystems = jvm_class(spark, "java.lang.Class").forName("org.apache.hadoop.fs.FileSystem")
    cache = _private_field(filesystems, "CACHE", None)
    uri = jvm_class(spark, "java.net.URI")(f"{root}/")
    for entry in _private_field(cache.getClass(), "map", cache).clone().entrySet().toArray():
        if (filesystem := entry.getValue()).getUri().resolve("/").equals(uri):
            return _changed_in(spark, filesystem.getConf(), prefixes)
    return None


def _private_field(owner: Any, name: str, instance: Any) -> Any:
    field = owner.getDeclaredField(name)
    field.setAccessible(True)
    return field.get(instance)


def _changed_in(spark: Any, configuration: Any, prefixes: tuple[str, ...]) -> dict[str, str]:
    """The JVM's properties count too, since AWS's client reads them."""
    context, pattern = spark.sparkContext, f"^({'|'.join(map(re.escape, prefixes))})"
    system = jvm_class(spark, "java.lang.System")
    names = system.getProperties().stringPropertyNames().toString().strip("[]").split(", ")
    found = {name: system.getProperty(name) for name in names if name.startswith(prefixes)}
    found |= _as_dict(context, configuration.getValByRegex(pattern))
    defaults = _hadoop_defaults(context)
    return {key: value for key, value in found.items() if value != defaults.get(key)}


@lru_cache(maxsize=1)
def _hadoop_defaults(context: Any) -> dict[str, str]:
    pristine = context._jvm.org.apache.hadoop.conf.Configuration(False)
    pristine.addResource("core-default.xml")
    defaults = _as_dict(context, pristine.getValByRegex("."))
    return defaults | _SET_BY_SPARK_3 if context.version.startswith("3.") else defaults


@lru_cache(maxsize=1)
def _json_writer(context: Any) -> Any:
    """What it writes may have keys, and at the level DEBUG Py4J logs every answer."""
    for name in PY4J_LOGGERS:
        logging.getLogger(name).addFilter(redact_record)
    return context._jvm.com.fasterxml.jackson.databind.ObjectMapper()


def _as_dict(context: Any, java_map: Any) -> dict[str, str]:
    """In one call, where iterating takes several for each entry."""
    return json.loads(_json_writer(context).writeValueAsString(java_map))


def connector_for(spark: Any, root: str) -> str | None:
    """The class of Spark's filesystem for a `root` such as s3a://bucket, or "unknown"; or None if it has none.

    PySpark from pip has none for any cloud.
    """
    if spark is None:
        return None
    try:
        if shows_hadoop(spark):
            filesystems = jvm_class(spark, "org.apache.hadoop.fs.FileSystem")
            return filesystems.getFileSystemClass(root.partition(":")[0], _hadoop_configuration(spark)).getName()
        with without_traces():
            _ = spark.read.format("binaryFile").load(f"{root}/{uuid.uuid4().hex}").schema
    except Exception as error:
        if _NO_CONNECTOR.search(str(error)):
            return None
    return "unknown"
