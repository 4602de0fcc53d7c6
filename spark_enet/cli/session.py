"""Get a Spark session: the running one, spark-submit's, a named one, or a quiet local one."""

import argparse
import logging
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from pyspark.sql import SparkSession

from spark_enet.errors import CREDENTIAL_NAME, InputError, SparkEnetError, first_line, keep_secret, logger
from spark_enet.runtime.handles import classic_context, running_session

MOST_DRIVER_MB = 8192
JAVA_HELP = (
    "Spark needs Java 17 or later, and none was found. Install it (Debian or Ubuntu: sudo apt-get install "
    "default-jre-headless; macOS: brew install openjdk@17; conda: conda install openjdk=17), or set JAVA_HOME."
)
# Spark's own pattern misses the keys of Azure and Google, and so would write them to its event log.
_SECRET_SETTING = f"(?i){CREDENTIAL_NAME}"


def require_java() -> None:
    home = os.environ.get("JAVA_HOME")
    if not shutil.which("java", path=os.path.join(home, "bin") if home else None):
        raise SparkEnetError(JAVA_HELP)


def driver_memory() -> str:
    """Half of the machine or container: the rest is for this process and the Python workers."""
    limits = [2 * MOST_DRIVER_MB << 20]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for cgroup in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path(cgroup).read_text()))
    return f"{max(min(limits) >> 21, 1024)}m"


def _site_defaults() -> Mapping[str, str]:
    folder = os.environ.get("SPARK_CONF_DIR") or os.path.join(os.environ.get("SPARK_HOME", os.devnull), "conf")
    with suppress(OSError):
        return dict(re.findall(r"^(spark\.[\w.]+)[\s=]+(\S+)", Path(folder, "spark-defaults.conf").read_text(), re.M))
    return {}


@contextmanager
def _children_silenced() -> Iterator[None]:
    """A JVM started in here writes to a scratch file for life, and so do its Python workers."""
    sys.stdout.flush()
    sys.stderr.flush()
    saved = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    with tempfile.TemporaryFile() as scratch:
        try:
            for descriptor in saved:
                os.dup2(scratch.fileno(), descriptor)
            yield
        except Exception as error:
            scratch.seek(0)
            lines = scratch.read().decode(errors="replace").splitlines()
            said = " ".join([line for line in lines if re.search("error|exception|invalid", line, re.I)][:3])
            raise SparkEnetError(f"Spark did not start: {first_line(error)} {said} (--verbose shows its log)") from None
        finally:
            for descriptor, original in saved.items():
                os.dup2(original, descriptor)
                os.close(original)


def keep_secrets_in(words: Iterable[str]) -> None:
    """Hide each credential in a word that is a setting or a Connect URL, also one among a setting's Java options."""
    for word in words:
        if re.search(r"\b(spark|fs)\.|sc://", word):
            keep_secret(dict(re.findall(r"([\w.-]+)=(?=([^\s;&]+))", word)))  # a value may hold further pairs


def spark_settings(args: argparse.Namespace) -> dict[str, str]:
    keep_secrets_in([*(args.conf or ()), args.remote or "", os.environ.get("SPARK_REMOTE", "")])
    settings = {}
    for setting in args.conf or ():
        key, equals, value = setting.partition("=")
        if not equals:
            name = re.match(r"(spark|fs)\.[\w.-]*", setting)  # the rest may be a credential
            which = f"--conf {name[0]}" if name else "A --conf"
            raise InputError(f"{which} is not of the form KEY=VALUE.")
        settings[key] = value
    keep_secret(settings)
    flags = {"spark.master": args.master, "spark.remote": args.remote, "spark.driver.memory": args.driver_memory}
    settings |= {key: value for key, value in flags.items() if value}
    if "spark.master" in settings and "spark.remote" in settings:
        raise InputError("--master and --remote are both given, as flags or in --conf. Keep one.")
    return settings


def will_read_this_disk(args: argparse.Namespace) -> bool:
    """Whether Spark has yet to start, and will then read a plain path from this machine's disk in the usual way."""
    settings = {**_site_defaults(), **spark_settings(args)}
    elsewhere = {"SPARK_REMOTE", "PYSPARK_GATEWAY_PORT", "HADOOP_CONF_DIR", "YARN_CONF_DIR"} & set(os.environ)
    has_own_ways = any(re.search(r"^spark\.remote$|fs\.defaultFS$|\.parquet\.", key) for key in settings)
    return running_session() is None and not elsewhere and not has_own_ways


@contextmanager
def spark_session(args: argparse.Namespace) -> Iterator[SparkSession]:
    """A session that was already running is left running."""
    settings = spark_settings(args)
    if (running := running_session()) is not None:
        yield running
        return
    site = _site_defaults()
    remote = settings.pop("spark.remote", None) or os.environ.get("SPARK_REMOTE")
    remote = remote or (None if "spark.master" in settings else site.get("spark.remote"))
    submitted = "PYSPARK_GATEWAY_PORT" in os.environ
    launches = not submitted and (not remote or remote.startswith("local"))
    builder = SparkSession.builder.remote(remote) if remote else SparkSession.builder.appName("spark-enet")
    if launches:
        require_java()
        ours = {"spark.driver.memory": driver_memory(), "spark.driver.maxResultSize": "0"}
        if {**site, **settings}.get("spark.master", os.environ.get("MASTER", "local")).startswith("local"):
            ours |= {"spark.ui.enabled": "false", "spark.sql.shuffle.partitions": "8"}
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
            os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        if any(re.search(_SECRET_SETTING, f"{key}={value}") for key, value in settings.items()):
            ours["spark.redaction.regex"] = _SECRET_SETTING
        settings = {key: value for key, value in ours.items() if key not in site} | settings
        logger.info("starting Spark ...")
    for key, value in settings.items():
        builder = builder.config(key, value)
    with _children_silenced() if launches and not args.verbose else nullcontext():
        spark = builder.getOrCreate()
    if not args.verbose:
        if context := classic_context(spark):
            context.setLogLevel("ERROR")
        for name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):  # PySpark logs errors that we explain
            logging.getLogger(name).disabled = True
    try:
        yield spark
    finally:
        with suppress(Exception):
            spark.stop()
