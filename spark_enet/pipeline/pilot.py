"""The pilot: a uniform sample, its fit, and the scores that follow from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from spark_enet.core.blocks import Array, Block, Centered, gather
from spark_enet.core.folds import Folds
from spark_enet.core.linalg import Factor
from spark_enet.core.moments import Moments
from spark_enet.core.objective import Objective, Scaling, Strength, residual_vector
from spark_enet.core.sampling import Design, stream, with_margin
from spark_enet.core.scores import LEVERAGE, UNIFORM, UNSEEN_ROWS, Scorer
from spark_enet.core.solve import path
from spark_enet.pipeline.journal import Journal
from spark_enet.pipeline.scans import Collect
from spark_enet.pipeline.settings import Plan
from spark_enet.sources.base import Sample

CALIBRATION_ROWS = 4000  # pilot rows scored to estimate the normalizer
SOFT_DIRECTIONS = 16  # each costs O(p) a row, and takes a dimension out of what the sketch must estimate
SOFT_WIDTH = 400  # beyond this, 16 dimensions are too few to matter
SOFT_EXCESS = 1e-5  # below this (p / C0) (p / C), the fit is close enough without them


@dataclass(frozen=True)
class Pilot:
    """Uniform draws in the table's order, weighted to stand for its estimated `table_rows` usable rows."""

    rows: Block
    expansion: Array  # how many rows each stands for
    size: int
    table_rows: float


@dataclass(frozen=True)
class PilotFit:
    """Coefficients in the data's units, a row for each strength fitted, and the weakest strength, which is first."""

    coefficients: Array
    weakest: Strength
    steps: int

    @property
    def probes(self) -> Array:
        """The residual vectors, whose exact products are the gradients at these fits."""
        return np.column_stack([residual_vector(beta) for beta in self.coefficients])


@dataclass(frozen=True)
class Scoring:
    """What is broadcast. `soft_directions` are probes along which M is least sure, in the data's units."""

    scorer: Scorer | None
    design: Design
    soft_directions: Array


def draw_pilot(journal: Journal, plan: Plan, counted: int, folds: Folds | None) -> Pilot:
    size, seed = plan.pilot_size, plan.settings.seed
    fraction = with_margin(size) / counted
    while True:
        sample = Sample(fraction, seed) if fraction < 1 else None
        job = Collect(4 * int(with_margin(size)), folds)
        pieces = journal.scan(job, "pilot", sample)
        found = sum(map(len, pieces))
        if found >= size / 2 or sample is None:
            break
        fraction *= with_margin(size) / max(found, 1)  # most rows are invalid or weightless
    if not found:
        raise journal.no_rows()

    table_rows = found / min(fraction, 1.0)
    if not (found < size or journal.source.columns.roles.skip_invalid or pieces[0].w is not None):
        table_rows = counted
    rng = stream(seed, "pilot")
    copies = np.ones(min(size, found))
    if plan.settings.replacement:  # the repeats that draws from the whole table would have, on distinct rows
        copies = rng.permutation(np.unique(rng.integers(round(table_rows), size=size), return_counts=True)[1])[:found]
    rows = gather(pieces, np.sort(rng.choice(found, len(copies), replace=False)))
    expansion = copies * table_rows / copies.sum()
    return Pilot(replace(rows, w=rows.weights * expansion), expansion, int(copies.sum()), table_rows)


def fit_pilot(moments: Moments, objective: Objective, strengths: Sequence[Strength], most: int) -> PilotFit:
    """Fit at most `most` of the strengths, spread from the weakest to the strongest."""
    ordered = sorted(set(strengths), key=lambda strength: (strength.reg_param, strength.elastic_net_param))
    chosen = [ordered[i] for i in np.unique(np.linspace(0, len(ordered) - 1, most).astype(int))]
    scaling = Scaling.of(moments, objective)
    solutions = path(scaling.loss(moments), scaling, chosen)
    coefficients = np.array([scaling.coefficients(found.theta) for found in solutions])
    return PilotFit(coefficients, chosen[0], solutions[0].steps)


def uniform_scoring(plan: Plan, width: int, counted: int) -> Scoring:
    settings = plan.settings
    scores = np.eye(3)[:, [UNIFORM]]
    design = Design.estimate(plan.sketch_size, settings.replacement, settings.shares(label_free=True), scores, counted)
    return Scoring(None, design, np.zeros((width + 1, 0)))


def pilot_scoring(plan: Plan, pilot: Pilot, moments: Moments, fit: PilotFit | None) -> Scoring:
    """Scores from M at the pilot's estimate; without an estimate, leverage alone, in which labels play no part.

    `moments` are the pilot's or, with hessian="full", the table's.
    """
    settings, width = plan.settings, moments.width
    scaling = Scaling.of(moments, settings.objective)
    theta = np.zeros(width) if fit is None else scaling.theta(fit.coefficients[0])
    curvature = 0.0 if fit is None else replace(scaling.penalty(fit.weakest), exact=False).curvature(theta)
    from_pilot = settings.hessian == "pilot"
    # A direction in which the pilot never moves must get a large score, not an infinite one or none.
    floor = UNSEEN_ROWS / len(pilot.rows) if from_pilot else 0.0
    hessian = Factor.of(scaling.loss(moments).gram, curvature + floor, damp=from_pilot)
    rng = stream(settings.seed, "projection")
    shares, lopt = settings.shares(label_free=fit is None), settings.method == "lopt"
    scorer = Scorer.build(scaling, hessian, theta, lopt=lopt, rank=plan.score_rank, shares=shares, rng=rng)
    if from_pilot:
        scorer = scorer.watching(np.flatnonzero(scaling.sd[:-1] == 0), pilot.rows)

    count = min(len(pilot.rows), CALIBRATION_ROWS)
    chosen = np.sort(rng.choice(len(pilot.rows), count, replace=False))
    rows = pilot.rows.take(chosen)
    scores = scorer(replace(rows, w=rows.weights / pilot.expansion[chosen]), Centered.of(rows, scorer.origin))
    if from_pilot:  # a row that helped to make M has less leverage than a new one: h becomes h / (1 - h)
        own = rows.weights / moments.weight * np.sum(hessian.whiten(scaling.standardize(rows)[:, :-1].T) ** 2, axis=0)
        scores[LEVERAGE] /= np.maximum(1.0 - own, UNSEEN_ROWS)
    design = Design.estimate(plan.sketch_size, settings.replacement, shares, scores, pilot.table_rows)

    helpful = settings.corrects and width <= SOFT_WIDTH and width**2 > SOFT_EXCESS * pilot.size * plan.sketch_size
    soft = np.zeros((width + 1, min(SOFT_DIRECTIONS, width // 4) if helpful else 0))
    if soft.size:
        soft[:-1] = linalg.qr(hessian.solve(rng.standard_normal(soft[:-1].shape)), mode="economic")[0]
    return Scoring(scorer, design, soft * scaling.inverse[:, None])
