"""A line on a terminal that counts a long scan's tasks. A log gets none of it."""

import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from pyspark.sql import SparkSession

from spark_enet.runtime.handles import classic_context
from spark_enet.runtime.private import tagged_tasks

QUIET_SECONDS, REDRAW_SECONDS = 2.0, 0.25
CLEAR = "\r\x1b[K"

Tasks = Callable[[], tuple[int, int] | None]  # those done, and all


def describe(stage: str, done: int, total: int, elapsed: float, last_done_at: float) -> str:
    """The pace is that up to the last task that ended, so that the time counts down between tasks."""
    text = f"{stage}: {done:,} of {total:,} tasks"
    if not 0 < done < total:
        return text
    left = max(round(last_done_at * total / done - elapsed), 1)
    return f"{text}, about {f'{left} s' if left < 100 else f'{round(left / 60)} min'} left"


def _watch_classic(context: Any, stack: ExitStack) -> Tasks:
    tag = f"spark_enet-{uuid.uuid4().hex}"
    context.addJobTag(tag)
    stack.callback(context.removeJobTag, tag)
    return lambda: tagged_tasks(context, tag)


def _watch_connect(spark: SparkSession, stack: ExitStack) -> Tasks:
    latest, thread = [(0, 0)], threading.get_ident()

    def handler(stages: Any, **_: Any) -> None:
        if stages and threading.get_ident() == thread:  # the session tells of other threads' queries too
            latest[0] = sum(each.num_completed_tasks for each in stages), sum(each.num_tasks for each in stages)

    spark.registerProgressHandler(handler)  # type: ignore[arg-type]
    stack.callback(spark.removeProgressHandler, handler)  # type: ignore[arg-type]
    return lambda: latest[0]


def _draw(stage: str, tasks: Tasks, ended: threading.Event) -> None:
    start, before, changed, drawn = time.monotonic(), 0, 0.0, False
    while not ended.wait(REDRAW_SECONDS):
        (done, total), elapsed = tasks() or (0, 0), time.monotonic() - start
        before, changed = done, changed if done == before else elapsed
        if total and elapsed >= QUIET_SECONDS:
            print(CLEAR + describe(stage, done, total, elapsed, changed), end="", file=sys.stderr, flush=True)
            drawn = True
    print(CLEAR * drawn, end="", file=sys.stderr, flush=True)


@contextmanager
def progress(spark: SparkSession, stage: str) -> Iterator[None]:
    with ExitStack() as stack:
        with suppress(Exception):  # Connect reports progress from Spark 4 on
            if sys.stderr.isatty():
                context, ended = classic_context(spark), threading.Event()
                tasks = _watch_connect(spark, stack) if context is None else _watch_classic(context, stack)
                drawing = threading.Thread(target=_draw, args=(stage, tasks, ended), daemon=True)
                drawing.start()
                stack.callback(drawing.join)
                stack.callback(ended.set)
        yield
