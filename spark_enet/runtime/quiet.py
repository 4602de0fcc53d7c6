"""Spark has no way to ask whether a path exists but to read it, and logs a long trace if it does not."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

_LOGGERS = (
    "org.apache.spark.sql.connect.utils.ErrorUtils",
    "org.apache.spark.sql.execution.streaming.FileStreamSink",
    "org.apache.spark.sql.execution.streaming.sinks.FileStreamSink",  # since Spark 4.1
)


class _Quiet:
    """Turns those loggers off until the last thread has left.

    That takes a JVM which this process has started, as for a local Connect server. Only such a JVM logs to the user's
    own terminal.
    """

    def __init__(self) -> None:
        self.lock, self.users, self.undo = threading.Lock(), 0, ExitStack()

    def _turn_off(self) -> None:
        log4j = sys.modules["pyspark"].SparkContext._gateway.jvm.org.apache.logging.log4j
        context = log4j.LogManager.getContext(False)
        settings = context.getConfiguration()
        self.undo.callback(context.updateLoggers)
        for name in _LOGGERS:
            nearest = settings.getLoggerConfig(name)
            own_level = nearest.getExplicitLevel() if nearest.getName() == name else None
            log4j.core.config.Configurator.setLevel(name, log4j.Level.OFF)
            self.undo.callback(settings.getLoggerConfig(name).setLevel, own_level)

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock, suppress(Exception):
            self.users += 1
            if self.users == 1:
                self._turn_off()
        try:
            yield
        finally:
            with self.lock, suppress(Exception):
                self.users -= 1
                if not self.users:
                    self.undo.close()


without_traces = _Quiet()
