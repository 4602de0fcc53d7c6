"""Seeded repeats of the shipped estimator on arrays, run in parallel and kept on disk so that a run can resume."""

from __future__ import annotations

import json
import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jobs import Array
from spark_enet import AccuracyWarning, ArraySource, SubsampledElasticNet, SubsampledElasticNetModel

Figures = dict[str, Any]
CHUNK = 25


def fit(source: ArraySource, *, published: bool = False, **params: Any) -> SubsampledElasticNetModel:
    """The experiments use small sketches on purpose, so warnings that they are small say nothing."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        return (SubsampledElasticNet.as_published if published else SubsampledElasticNet)(**params).fit(source)


@dataclass(frozen=True)
class Cell:
    """`trial(seed, *arguments)` returns one repeat's figures. The arguments identify the cell on disk."""

    trial: Callable[..., Figures]
    arguments: tuple[Any, ...]
    repeats: int

    @property
    def name(self) -> str:
        return "-".join([self.trial.__name__, *map(str, self.arguments)])


@dataclass(frozen=True)
class Outcome:
    runs: list[Figures]

    def values(self, figure: str) -> Array:
        return np.array([run[figure] for run in self.runs], dtype=float)

    def mean(self, figure: str) -> Any:
        return self.values(figure).mean(axis=0)

    def standard_error(self, figure: str) -> Any:
        return self.values(figure).std(axis=0, ddof=1) / np.sqrt(len(self.runs))

    def text(self, figure: str, style: str = ".3g") -> str:
        return f"{self.mean(figure):{style}} ± {self.standard_error(figure):.1g}"


def _run_chunk(cell: Cell, seeds: range) -> list[Figures]:
    return [cell.trial(seed, *cell.arguments) for seed in seeds]


@dataclass
class Runner:
    """Repeat number k has the seed `first_seed` + k, so stored repeats are extended, never redone.

    A folder serves one first seed. Without a folder nothing is stored.
    """

    folder: Path | None = None
    workers: int = field(default_factory=lambda: os.cpu_count() or 1)
    first_seed: int = 0

    def _stored(self, cell: Cell) -> list[Figures]:
        file = None if self.folder is None else self.folder / f"{cell.name}.json"
        return json.loads(file.read_text()) if file is not None and file.exists() else []

    def _store(self, cell: Cell, runs: list[Figures]) -> None:
        """An interrupted run leaves the file as it was."""
        if self.folder is not None:
            self.folder.mkdir(parents=True, exist_ok=True)
            draft = self.folder / f"{cell.name}.draft"
            draft.write_text(json.dumps(runs))
            draft.replace(self.folder / f"{cell.name}.json")

    def run(self, title: str, cells: Sequence[Cell]) -> list[Outcome]:
        runs = {cell: self._stored(cell) for cell in cells}
        chunks = [
            (cell, range(self.first_seed + start, self.first_seed + min(start + CHUNK, cell.repeats)))
            for cell in runs
            for start in range(len(runs[cell]), cell.repeats, CHUNK)
        ]
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS") if self.workers > 1 else ():
            os.environ[name] = "1"  # read by the workers as they start
        start = shown = time.time()
        pool = ProcessPoolExecutor(self.workers, multiprocessing.get_context("spawn"))
        try:
            apply = pool.map if self.workers > 1 else map
            results = apply(_run_chunk, [cell for cell, _ in chunks], [seeds for _, seeds in chunks])
            for done, ((cell, _), figures) in enumerate(zip(chunks, results, strict=True), 1):
                runs[cell] += figures
                self._store(cell, runs[cell])
                if time.time() - shown > 15 or done == len(chunks):
                    shown = time.time()
                    print(f"{title}: {done / len(chunks):.0%} after {shown - start:.0f} s", file=sys.stderr, flush=True)
        finally:
            pool.shutdown(cancel_futures=True)
        return [Outcome(runs[cell][: cell.repeats]) for cell in cells]


def markdown(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
