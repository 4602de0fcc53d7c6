"""Contenders take turns, so that drift in the machine's speed falls on all alike."""

import gc
import math
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jobs.bench.tables import warm

AWAKE_SECONDS = 40


@dataclass(frozen=True)
class Contender:
    run: Callable[[], Any]
    reads: Path
    first: Callable[[], Any] = lambda: None  # not timed


@dataclass
class Timing:
    runs: list[float] = field(default_factory=list)
    result: Any = None

    @property
    def seconds(self) -> float:
        return statistics.median(self.runs)

    def ratio_to(self, peer: "Timing") -> float:
        """The median, over rounds, of how many times faster this is than the peer."""
        return statistics.median(theirs / ours for ours, theirs in zip(self.runs, peer.runs, strict=True))

    def against(self, peer: "Timing") -> str:
        """For a table: the seconds, and in brackets the ratio to the peer."""
        return f"{self.seconds:.1f} ({self.ratio_to(peer):.1f}x)"


class Waker:
    """Spark stops Python workers that have idled for a minute, and whoever came next would pay to start them."""

    def __init__(self, *runs: Callable[[], Any]) -> None:
        self.runs, self.last = runs, -math.inf

    def __call__(self) -> None:
        if time.monotonic() - self.last > AWAKE_SECONDS:
            for run in self.runs:
                run()
            self.last = time.monotonic()


def take_turns(contenders: Mapping[str, Contender], rounds: int) -> dict[str, Timing]:
    """Every other round runs backward, so that nobody always follows the same contender."""
    timings = {name: Timing() for name in contenders}
    for round in range(rounds):
        for name, contender in list(contenders.items())[:: -1 if round % 2 else 1]:
            contender.first()
            warm(contender.reads)
            gc.collect()
            start = time.perf_counter()
            timings[name].result = contender.run()
            timings[name].runs.append(time.perf_counter() - start)
            print(f"  {contender.reads.name}, {name}: {timings[name].runs[-1]:.2f} s", file=sys.stderr, flush=True)
    return timings
