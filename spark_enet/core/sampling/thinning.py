"""From the candidates to exactly C rows, under the normalizer that is known when the scan ends.

Without replacement this is priority sampling (Duffield, Lund and Thorup): the C rows with the largest rate / uniform
are drawn. A row's chance of inclusion is then min(1, its rate / the next largest priority). With replacement a row
has a Poisson number of copies, and C of all the copies are kept, which is a multinomial draw.
"""

from dataclasses import replace

import numpy as np

from spark_enet.core.data.blocks import gather
from spark_enet.core.sampling.candidates import BIN_SHIFT, Candidates
from spark_enet.core.sampling.design import Design, least_level, with_margin
from spark_enet.core.sampling.draws import Draws
from spark_enet.core.sampling.posp import mixture


def thin(candidates: Candidates, design: Design, rng: np.random.Generator) -> Draws | None:
    """Exactly `design.size` draws, or None if the candidates cannot give them without bias. Spends their rows."""
    if design.replacement:
        return _with_replacement(candidates, design, rng)
    if len(candidates.marks) <= design.size:
        return None
    threshold = -np.partition(-candidates.marks, design.size)[design.size]
    return by_priority(candidates, design) if threshold >= candidates.dropped.max() else None


def _with_replacement(candidates: Candidates, design: Design, rng: np.random.Generator) -> Draws | None:
    """Each copy is kept by chance, so that a row's expected number of copies is in proportion to its exact pi_n."""
    factors = mixture(design.shares, candidates.normalizers)
    probability = factors @ candidates.scores
    level = min((design.rates[factors > 0] / factors[factors > 0]).min(), design.most_copies)
    emitted = np.minimum(design.rates @ candidates.scores, design.most_copies)
    copies = rng.binomial(candidates.marks.astype(np.int64), np.minimum(level * probability / emitted, 1.0))
    if candidates.dropped.any() or copies.sum() < design.size:
        return None
    chosen = np.repeat(np.arange(len(copies)), rng.multivariate_hypergeometric(copies, design.size))
    rows, expected = gather(candidates.rows, chosen), design.size * probability[chosen]
    return Draws(replace(rows, w=rows.weights / expected), probability[chosen], expected, True)


def by_priority(candidates: Candidates, design: Design) -> Draws | None:
    """The rows of the highest priorities. Where `thin` refuses, they are fewer or less well chosen; but their chances
    are known all the same.

    Their pi_n is the rate over its exact sum, so the scores are mixed as the pilot's normalizers had it.
    """
    if design.replacement or not len(candidates.marks):
        return None
    order = np.argsort(-candidates.marks, kind="stable")
    chosen = np.sort(order[: design.size])
    threshold = candidates.marks[order[design.size :]].max(initial=1.0)
    rate = design.rates @ candidates.scores[:, chosen]
    probability = rate / (design.rates @ candidates.normalizers)
    expected = np.minimum(rate / np.maximum(threshold, candidates.dropped[chosen]), 1.0)
    rows = gather(candidates.rows, chosen)
    return Draws(replace(rows, w=rows.weights / expected), probability, expected, False)


def redesign(candidates: Candidates, design: Design) -> Design:
    """The design for another scan, from what a failed one measured. Its rates are known, so it needs no cap."""
    target = with_margin(design.size)
    if design.replacement:
        rates = target * mixture(design.shares, candidates.normalizers)
        return replace(design, rates=rates, cap_per_row=1.0, partition_rows=np.inf)
    rate = (candidates.bins.astype(np.int64) << BIN_SHIFT).view(np.float64)  # each bin's lower edge
    target = min(target, candidates.counts.sum())
    rate = np.minimum(rate, 1e150)
    level = least_level(lambda level: float(candidates.counts @ np.minimum(level * rate, 1.0)) >= target)
    return replace(design, rates=level * design.rates, cap_per_row=1.0, partition_rows=np.inf)
