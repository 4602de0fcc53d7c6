"""Servers and commands that tests start. Every server listens on loopback, and is stopped by its own id."""

import os
import subprocess
import sys
from pathlib import Path

import pyspark

from jobs.bench import store

ROOT = Path(__file__).parent.parent
SPARK_BIN = Path(pyspark.__file__).parent / "bin"
# Short runs never repay the optimizing compiler. Without it the JVM keeps only 48 MB of compiled code, which Spark
# overflows, so that the same methods are compiled again and again.
QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC"
DAEMON_FOLDER = str(ROOT / "tests" / "daemon")
QUICK_WORKERS = {
    "spark.python.daemon.module": "worker_daemon",
    "spark.python.unix.domain.socket.enabled": "true",  # over TCP every task waits on a delayed ACK
}


def environment(**extra):
    inherited = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "SPARK_CONNECT_MODE_ENABLED")}
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return {**inherited, "PATH": path, "SPARK_HOME": str(SPARK_BIN.parent), "JAVA_TOOL_OPTIONS": QUICK_JVM, **extra}


def run(command, cwd, check=True, **env):
    done = subprocess.run(
        [str(part) for part in command], cwd=cwd, env=environment(**env), capture_output=True, text=True, timeout=900
    )
    assert not check or done.returncode == 0, done.stdout[-3000:] + done.stderr[-6000:]
    return done


def python(code, cwd, *arguments, **options):
    return run([sys.executable, "-c", code, *arguments], cwd, **{"PYTHONPATH": str(ROOT), **options})


def server(command, port, folder, **env):
    return store.server(command, port, folder, environment(**env))
