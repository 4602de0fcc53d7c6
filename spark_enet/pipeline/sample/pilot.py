"""The pilot: a uniform sample, from a few parts of the table or from all its rows."""

from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np

from spark_enet.core.data.blocks import Block, gather, stack
from spark_enet.core.data.matrices import Array
from spark_enet.core.problems.problem import Problem
from spark_enet.core.sampling import clusters
from spark_enet.core.sampling.rates import with_margin
from spark_enet.core.streams import stream
from spark_enet.pipeline.findings import Findings
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.scans.collect import Collect, Kept, Reservoir
from spark_enet.pipeline.settings import Strategy
from spark_enet.sources.base import Portion
from spark_enet.sources.columns.validation import Tally

RESERVOIR_BYTES = 32 << 20  # partitions of unknown lengths send this much, if their even shares come to less
UNEVEN = 1.2  # parts differ in length, so each is asked for this much more than its even share
FEW = 50  # usable rows; parts that hold fewer say nothing of the others
LEAST_SKETCH = 0.25  # of the pilot's size, for a sketch to serve as one


@dataclass(frozen=True)
class Pilot:
    """`size` draws from the table's estimated `table_rows` usable rows.

    The `sampling_weights` are Horvitz and Thompson's, and `rows.w` is those times the rows' own weights.

    `parts` is the number of the table's parts that were read, or 0 if all were. Where the table's size was guessed from
    those, `partition_rows` is the guess for one partition. A `complete` pilot is the whole table. A pilot that was an
    earlier scan's sketch has that scan's problem as `earlier`.
    """

    rows: Block
    sampling_weights: Array
    size: int
    table_rows: float
    parts: int = 0
    partition_rows: float | None = None
    complete: bool = False
    earlier: Problem[Any] | None = None


def known_rows(scanner: Scanner, strategy: Strategy) -> int | None:
    """From metadata. Only a simple random sample is worth a count."""
    if strategy.settings.pilot_from == "rows" or strategy.settings.method == "uniform":
        return scanner.count()
    return None if scanner.parts.rows is None else sum(scanner.parts.rows)


def draw_pilot(scanner: Scanner, strategy: Strategy, rows: int | None) -> Pilot:
    if rows is None:
        return _from_reservoirs(scanner, strategy, *_read_enough(scanner, strategy))
    return _from_known_sizes(scanner, strategy, rows, by_parts=strategy.settings.pilot_from == "partitions")


def surveyed_pilot(scanner: Scanner, strategy: Strategy, kept: list[Kept]) -> Pilot:
    """From rows that were drawn before the levels or the means were known. They get their features here."""
    columns = scanner.columns
    complete = sum(len(each.keys) for each in kept) == scanner.tally.used <= strategy.whole_size
    keys = np.concatenate([each.keys for each in kept])
    takes_all = complete or len(keys) <= strategy.pilot_size
    last = 1.0 if takes_all else np.partition(keys, strategy.pilot_size)[strategy.pilot_size]
    prepared = []
    while kept:
        each = kept.pop(0)
        if len(chosen := np.flatnonzero(each.keys < last)):
            rows = stack(list(columns.expanded(columns.clean(each.rows.take(chosen), Tally()))))
            prepared.append(Kept(rows, each.keys[chosen], min(each.bound, float(last))))
    return _from_reservoirs(scanner, strategy, prepared, 1.0)


def second_pilot(scanner: Scanner, first: Findings) -> Pilot:
    """The sketch of a scan is a sound sample of the whole table, however poor the pilot that it was drawn by."""
    assert first.sampling is not None
    draws = first.sampling.draws
    if len(draws) < LEAST_SKETCH * first.strategy.pilot_size:
        return _from_known_sizes(scanner, first.strategy, scanner.tally.read, by_parts=False)
    return Pilot(draws.rows, 1.0 / draws.expected, len(draws), first.sampling.table.rows, earlier=first.problem)


def _from_known_sizes(scanner: Scanner, strategy: Strategy, counted: int, *, by_parts: bool) -> Pilot:
    """Each row is read with one chance. That is raised, and the rows are read again, if too few are usable."""
    size, seed = strategy.pilot_size, strategy.settings.seed
    fraction, sizes = with_margin(size) / counted, scanner.parts.rows if by_parts else None
    while True:
        sample = Portion(fraction, seed) if fraction < 1 else None
        if sample and sizes:
            parts = clusters.by_size(sizes, fraction * counted, stream(seed, "parts"))
            sample = replace(sample, parts=parts) if len(parts) < np.count_nonzero(sizes) else sample
        pieces = scanner.scan(Collect(4 * int(with_margin(size))), "pilot", sample)
        found = sum(map(len, pieces))
        if found >= size / 2 or sample is None:
            break
        if sample.parts and found < FEW:
            sizes = None
        else:  # most rows are invalid or weightless
            fraction *= with_margin(size) / max(found, 1)
    if not found:
        raise scanner.no_rows()
    roles = scanner.source.columns.roles
    guessed = found < size or roles.skip_invalid or roles.impute or pieces[0].w is not None
    table_rows = found / min(fraction, 1.0) if guessed else counted
    rng = stream(seed, "pilot")
    copies = _copies(strategy, found, table_rows, rng)
    rows = gather(pieces, np.sort(rng.choice(found, len(copies), replace=False)))
    return replace(_weighted(rows, copies, 1.0, table_rows), parts=len(sample.parts or ()) if sample else 0)


def _from_reservoirs(scanner: Scanner, strategy: Strategy, kept: list[Kept], share: float) -> Pilot:
    """The rows with the least keys. Where a long part sent less than its share, its rows get larger weights.

    They come from that `share` of the table's parts.
    """
    if not kept:
        raise scanner.no_rows()
    keys = np.concatenate([each.keys for each in kept])
    bounds = np.repeat([each.bound for each in kept], [len(each.keys) for each in kept])
    table_rows = scanner.tally.used if share == 1 else float(np.sum(1.0 / bounds)) / share
    complete = share == 1 and len(keys) == table_rows <= strategy.whole_size
    rng, least = stream(strategy.settings.seed, "pilot"), np.argsort(keys, kind="stable")
    copies = np.ones(len(keys)) if complete else _copies(strategy, len(keys), table_rows, rng)
    chosen, bound = np.sort(least[: len(copies)]), keys[least[len(copies) :]].min(initial=1.0)
    pieces = [kept.pop(0).rows for _ in range(len(kept))]
    pilot = _weighted(gather(pieces, chosen), copies, np.minimum(bounds[chosen], bound), table_rows)
    if share == 1:
        return replace(pilot, complete=complete)
    return replace(
        pilot, parts=round(share * scanner.parts.count), partition_rows=table_rows / scanner.parts.partitions
    )


def reservoir_for(scanner: Scanner, strategy: Strategy, size: int, partitions: int, stage: str) -> Reservoir:
    """For `size` rows from that many partitions, whose lengths are not known."""
    even_share = ceil(with_margin(ceil(UNEVEN * size / partitions)))
    each = max(even_share, RESERVOIR_BYTES // (8 * (scanner.width + 1) * partitions))
    return Reservoir(min(each, size), size, strategy.whole_size, strategy.settings.seed, stage)


def _read_enough(scanner: Scanner, strategy: Strategy) -> tuple[list[Kept], float]:
    """A few parts, then more until they hold enough rows; or all, if that would be most. Also the share read."""
    size, seed, parts = strategy.pilot_size, strategy.settings.seed, scanner.parts

    def read(sample: Portion | None, partitions: int, rows: int = size) -> list[Kept]:
        return scanner.scan(reservoir_for(scanner, strategy, rows, partitions, f"pilot {start}"), "pilot", sample)

    order = clusters.in_turn(max(parts.count, 1), stream(seed, "parts"))
    start, stop, kept = 0, clusters.how_many(parts.count), list[Kept]()
    while stop <= parts.count / 2:
        kept += read(Portion(1.0, seed, dict.fromkeys(sorted(order[start:stop]), 1.0)), stop - start)
        found, seen = sum(len(each.keys) for each in kept), sum(len(each.keys) / each.bound for each in kept)
        if found >= size and seen * parts.count / stop > strategy.whole_size:
            return kept, stop / parts.count
        growth = UNEVEN * size / found if 0 < found < size else 4
        start, stop = stop, max(stop + 1, ceil(growth * stop))
    kept.clear()
    return read(None, max(parts.partitions, 1), max(size, strategy.few_rows)), 1.0


def _copies(strategy: Strategy, found: int, table_rows: float, rng: np.random.Generator) -> Array:
    """With replacement, the repeats that draws from the whole table would have, to be put on distinct rows."""
    if not strategy.settings.replacement:
        return np.ones(min(strategy.pilot_size, found))
    draws = rng.integers(round(table_rows), size=strategy.pilot_size)
    return rng.permutation(np.unique(draws, return_counts=True)[1])[:found]


def _weighted(rows: Block, copies: Array, chance: Array | float, table_rows: float) -> Pilot:
    """With the weights copies / chance, scaled to add up to the table's rows."""
    weights = copies / chance
    weights *= table_rows / weights.sum()
    return Pilot(replace(rows, w=rows.weights * weights), weights, int(copies.sum()), table_rows)
