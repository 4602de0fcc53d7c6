"""From the candidates to exactly C rows, under the normalizer that is known when the scan ends.

Without replacement this is priority sampling (Duffield, Lund and Thorup): the C rows with the largest rate / uniform
are drawn. A row's chance of inclusion is then min(1, its rate / the next largest priority). With replacement a row
has a Poisson number of copies, and C of all the copies are kept, which is a multinomial draw.
"""

from dataclasses import replace

import numpy as np

from spark_enet.core.data.blocks import gather
from spark_enet.core.sampling.candidates import BIN_SHIFT, Candidates
from spark_enet.core.sampling.draws import Draws
from spark_enet.core.sampling.posp import mixture
from spark_enet.core.sampling.rates import EmissionRates, least_level, with_margin


def thin(candidates: Candidates, rates: EmissionRates, rng: np.random.Generator) -> Draws | None:
    """Exactly `rates.size` draws, or None if the candidates cannot give them without bias. Spends their rows."""
    if rates.replacement:
        return _with_replacement(candidates, rates, rng)
    if len(candidates.marks) <= rates.size:
        return None
    threshold = -np.partition(-candidates.marks, rates.size)[rates.size]
    return by_priority(candidates, rates) if threshold >= candidates.dropped.max() else None


def _with_replacement(candidates: Candidates, rates: EmissionRates, rng: np.random.Generator) -> Draws | None:
    """Each copy is kept by chance, so that a row's expected number of copies is in proportion to its exact pi_n."""
    factors = mixture(rates.shares, candidates.normalizers)
    probability = factors @ candidates.scores
    level = min((rates.per_score[factors > 0] / factors[factors > 0]).min(), rates.most_copies)
    emitted = np.minimum(rates.per_score @ candidates.scores, rates.most_copies)
    copies = rng.binomial(candidates.marks.astype(np.int64), np.minimum(level * probability / emitted, 1.0))
    if candidates.dropped.any() or copies.sum() < rates.size:
        return None
    chosen = np.repeat(np.arange(len(copies)), rng.multivariate_hypergeometric(copies, rates.size))
    rows, expected = gather(candidates.rows, chosen), rates.size * probability[chosen]
    return Draws(replace(rows, w=rows.weights / expected), probability[chosen], expected, True)


def by_priority(candidates: Candidates, rates: EmissionRates) -> Draws | None:
    """The rows of the highest priorities. Where `thin` refuses, they are fewer or less well chosen; but their chances
    are known all the same.

    Their pi_n is the rate over its exact sum, so the scores are mixed as the pilot's normalizers had it.
    """
    if rates.replacement or not len(candidates.marks):
        return None
    order = np.argsort(-candidates.marks, kind="stable")
    chosen = np.sort(order[: rates.size])
    threshold = candidates.marks[order[rates.size :]].max(initial=1.0)
    rate = rates.per_score @ candidates.scores[:, chosen]
    probability = rate / (rates.per_score @ candidates.normalizers)
    expected = np.minimum(rate / np.maximum(threshold, candidates.dropped[chosen]), 1.0)
    rows = gather(candidates.rows, chosen)
    return Draws(replace(rows, w=rows.weights / expected), probability, expected, False)


def revised_rates(candidates: Candidates, rates: EmissionRates) -> EmissionRates:
    """The rates for another scan, from what a failed one measured. They are exact, so they need no cap."""
    target = with_margin(rates.size)
    if rates.replacement:
        per_score = target * mixture(rates.shares, candidates.normalizers)
        return replace(rates, per_score=per_score, cap_per_row=1.0, partition_rows=np.inf)
    rate = (candidates.bins.astype(np.int64) << BIN_SHIFT).view(np.float64)  # each bin's lower edge
    target = min(target, candidates.counts.sum())
    rate = np.minimum(rate, 1e150)
    level = least_level(lambda level: float(candidates.counts @ np.minimum(level * rate, 1.0)) >= target)
    return replace(rates, per_score=level * rates.per_score, cap_per_row=1.0, partition_rows=np.inf)
