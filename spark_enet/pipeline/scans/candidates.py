"""The scan of the paper's second step: it scores every row, and emits candidates for the sketch."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spark_enet.core.data.centered import Centered, rough_center
from spark_enet.core.data.folds import Folds
from spark_enet.core.data.joint import without_label
from spark_enet.core.data.matrices import Array
from spark_enet.core.gram.by_fold import FoldAccumulator
from spark_enet.core.problems.statistics import Probes
from spark_enet.core.sampling.candidates import Candidates, Emitter
from spark_enet.core.sampling.importance import Importance, uniform_scores
from spark_enet.core.sampling.rates import CAP, EmissionRates, with_margin
from spark_enet.core.solvers.loss_sums import LossAccumulator, LossRequest
from spark_enet.core.streams import stream
from spark_enet.pipeline.scans.collect import FLUSH_BYTES, in_few_pieces
from spark_enet.pipeline.scans.losses import NO_TOTALS, Totals
from spark_enet.sources.base import TaskRows


@dataclass(frozen=True)
class DrawnBatch:
    """A batch of candidates. A task's last batch comes with its totals."""

    candidates: Candidates
    totals: Totals = NO_TOTALS


@dataclass(frozen=True)
class DrawCandidates:
    """Score every row, emit candidates, and add up the O(p) totals that the final fit needs.

    This is what a sampled fit broadcasts. Without an `importance`, all rows score alike.
    """

    importance: Importance | None
    rates: EmissionRates
    probes: Probes
    seed: int
    folds: Folds | None = None
    center: Array | None = None
    requests: Sequence[LossRequest] = ()
    stage: str = "score"  # with the seed, it names the random streams
    task_bytes: int = 0  # of the Hessians that the requests ask for

    @property
    def sample_rows(self) -> int:
        return self.rates.size

    def run(self, rows: TaskRows) -> Iterator[DrawnBatch]:
        """The draws are each partition's own. The totals are the whole task's, so that the driver receives few."""
        probes, importance, center = self.probes.matrix, self.importance, self.center
        sums = FoldAccumulator(probes, self.folds)
        losses = [LossAccumulator(request) for request in self.requests]
        probes = probes[:, : 0 if self.folds else None]  # each fold has a center of its own
        # One product serves both the sums and the scores.
        vectors = probes if importance is None else np.hstack([probes, without_label(importance.matrix)])
        for partition, blocks in rows.partitions:
            score = uniform_scores if importance is None else importance.for_partition()
            emitter = Emitter(self.rates, stream(self.seed, self.stage, partition))
            pieces = (piece for block in blocks for piece in block.mixed.split(outputs=vectors.shape[1] // 4))
            for block in pieces:
                center = rough_center(block) if center is None else center
                centered = Centered.of(block, center)
                on_probes, for_scores = np.vsplit(centered.project(vectors), [probes.shape[1]])
                sums.add(block, centered, on_probes)
                for loss in losses:
                    loss.add(block, centered)
                emitter.add(block, score(block, centered, for_scores))
                if emitter.nbytes >= FLUSH_BYTES:
                    yield DrawnBatch(emitter.flush())
            if emitter.seen:
                yield DrawnBatch(emitter.flush())
        yield DrawnBatch(Candidates.merge([]), Totals.of(sums, losses))

    def merge(self, parts: Iterable[DrawnBatch]) -> DrawnBatch:
        """Each batch may exceed its cap by a few rows. So where a pilot has misled many, they are capped together."""
        batches, totals = [], NO_TOTALS
        for part in parts:
            batches.append(part.candidates)
            totals += part.totals
        candidates = Candidates.merge(batches)
        if not self.rates.replacement:
            candidates = candidates.capped(int(CAP * with_margin(self.rates.size)))
        return DrawnBatch(replace(candidates, rows=in_few_pieces(candidates.rows)), totals)
