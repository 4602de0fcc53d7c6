"""K-fold choice of the penalty, from the scans of a single fit.

The scans keep their totals by fold. A fold's training loss is built from the other folds' totals and drawn rows,
anchored at pilot fits that never saw the fold; its validation loss is built the same way from its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spark_enet.core.blocks import Array
from spark_enet.core.correction import Anchors
from spark_enet.core.folds import Folds
from spark_enet.core.moments import Moments, combine
from spark_enet.core.objective import Objective, Scaling, Strength, residual_vector
from spark_enet.core.surrogate import mend, sketch_loss
from spark_enet.errors import AccuracyWarning, ConvergenceWarning, InputError
from spark_enet.pipeline.evidence import Evidence, fold_grams, without
from spark_enet.pipeline.finish import finish
from spark_enet.pipeline.journal import Journal
from spark_enet.pipeline.result import Fit, Tuning
from spark_enet.pipeline.scans import ByFold
from spark_enet.pipeline.settings import Settings
from spark_enet.pipeline.two_step import survey
from spark_enet.sources.base import Source

RULES = ("min", "1se")
MOST_GRAM_BYTES = 2 << 30  # all folds together


@dataclass(frozen=True)
class Search:
    """With no `reg_params`, each mix gets a path from the least penalty that zeroes every coefficient, downward."""

    elastic_net_params: Sequence[float]
    reg_params: Sequence[float] | None = None
    path_length: int = 30
    path_ratio: float = 1e-5
    folds: int = 5
    rule: str = "min"

    def strengths(self, moments: Moments, objective: Objective) -> list[Strength]:
        if self.reg_params is not None:
            return [Strength(reg, mix) for mix in self.elastic_net_params for reg in self.reg_params]
        scaling = Scaling.of(moments, objective)
        label = (
            moments
            if moments.probes is not None
            else replace(
                moments, products=moments.products[:, -1:], probes=residual_vector(np.zeros(moments.width))[:, None]
            )
        )
        pull = np.abs(scaling.products(label)[:-1, 0]) / scaling.scale[-1]
        unit = scaling.penalty(Strength(1.0, 1.0))
        strengths = []
        for mix in self.elastic_net_params:
            if mix > 0:
                top = np.max(pull[unit.l1 > 0] / unit.l1[unit.l1 > 0], initial=0.0) / mix * (1 + 1e-9)
            else:  # a ridge zeroes nothing: start where it shrinks about tenfold
                ridge = scaling.penalty(Strength(1.0, 0.0)).l2
                top = 10.0 / np.median(ridge[ridge > 0]) if ridge.any() else 0.0
            regs = (top or 1.0) * np.geomspace(1.0, self.path_ratio, self.path_length)
            strengths += [Strength(float(reg), mix) for reg in regs]
        return strengths


def tune(source: Source, settings: Settings, search: Search) -> Fit:
    journal = Journal(source)
    if (needed := 8 * search.folds * journal.width**2) > MOST_GRAM_BYTES:
        raise InputError(
            f"numFolds={search.folds} at {journal.width:,} features needs {needed >> 20:,} MB of Gram matrices, and "
            f"the limit is {MOST_GRAM_BYTES >> 20:,} MB. Use fewer folds or fewer features."
        )
    folds = Folds.of(search.folds, source.columns.features.names, settings.seed)
    evidence = survey(journal, settings.plan(journal.width), lambda m: search.strengths(m, settings.objective), folds)
    with journal.stage("tune"):
        table = evidence.table()
        strengths = search.strengths(table, settings.objective)
        present = {fold: moments for fold, moments in enumerate(evidence.moments) if moments is not None}
        if len(present) < 2:
            raise InputError(
                "All rows fell into one fold, so there is nothing to validate on. Cross-validation needs more "
                "distinct rows, or a foldCol with at least two values."
            )
        samples: ByFold = [None] * folds.count
        if not evidence.exact and evidence.draws is not None:
            samples = fold_grams(evidence.draws.rows, folds)
        results = [_validate(evidence, samples, fold, strengths) for fold in present]
        errors = np.array([result.errors for result in results])
        shares = np.array([moments.weight for moments in present.values()]) / table.weight
        mean = shares @ errors
        spread = np.sqrt(shares @ (errors - mean) ** 2 / (len(present) - 1))
        chosen = _choose(strengths, mean, spread, search.rule)
        surrogate = evidence.surrogate(table, combine(samples))
        coefficients = [surrogate.scaling.coefficients(found.theta).tolist() for found in surrogate.fit(strengths)]

    [fit] = finish(journal, evidence, [strengths[chosen]], surrogate)
    coefficients[chosen] = fit.model.coefficients.tolist()
    regs, mixes = [s.reg_param for s in strengths], [s.elastic_net_param for s in strengths]
    tuning = Tuning(regs, mixes, mean.tolist(), spread.tolist(), errors.T.tolist(), coefficients, search.rule, chosen)
    extra: list[Warning] = []
    if not all(result.converged for result in results):
        extra.append(ConvergenceWarning("Some cross-validation fits did not converge. Raise maxIter."))
    counts = np.array([0 if moments is None else moments.rows for moments in evidence.moments])
    if source.columns.roles.fold is None and counts.var() > 25 * counts.mean():  # random folds have a ratio below 1
        extra.append(
            AccuracyWarning(
                "The table is made of few distinct rows, and copies of a row share a fold, so cross-validation may "
                "favour too strong a penalty. If the copies are separate observations, give a foldCol."
            )
        )
    facts = replace(fit.facts, warnings=[*fit.facts.warnings, *map(str, extra)])
    return replace(fit, facts=facts, warnings=(*fit.warnings, *extra), tuning=tuning)


@dataclass(frozen=True)
class _Validation:
    errors: Array  # the fold's mean squared error at each strength
    converged: bool


def _validate(evidence: Evidence, samples: ByFold, fold: int, strengths: Sequence[Strength]) -> _Validation:
    training, held_out = without(evidence.moments, fold), evidence.moments[fold]
    assert training is not None and held_out is not None
    if evidence.corrected:
        training, held_out = (moments.select(evidence.fold_probes[fold]) for moments in (training, held_out))
    surrogate = evidence.surrogate(training, without(samples, fold))
    solutions = surrogate.fit(strengths)
    scaling = surrogate.scaling
    scaling = replace(scaling, inverse=np.append(scaling.inverse[:-1], 1.0 / scaling.scale[-1]))  # y may vary here
    loss = scaling.loss(held_out) if evidence.exact else sketch_loss(scaling, held_out, samples[fold])
    if evidence.corrected:
        loss = mend(loss, scaling, held_out, Anchors.from_scan(held_out, scaling))
    residuals = np.column_stack([residual_vector(found.theta) for found in solutions])
    errors = np.einsum("ij,ij->j", residuals, loss.matrix @ residuals) * scaling.scale[-1] ** 2
    return _Validation(np.maximum(errors, 0.0), all(found.converged for found in solutions))


def _choose(strengths: Sequence[Strength], mean: Array, spread: Array, rule: str) -> int:
    """The minimum or, at its mix, the strongest penalty within one standard error of it."""
    best = int(np.argmin(mean))
    if rule == "min":
        return best
    mix = strengths[best].elastic_net_param
    close = [i for i, s in enumerate(strengths) if s.elastic_net_param == mix and mean[i] <= mean[best] + spread[best]]
    return max(close, key=lambda i: strengths[i].reg_param)
