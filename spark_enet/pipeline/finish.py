"""The last step: fit the sketch on the driver, refine if asked, and say how close the result is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from spark_enet.core.blocks import Array
from spark_enet.core.certificate import Point, duality_gap, stationarity
from spark_enet.core.inference import Errors, SamplingError, noise_variances
from spark_enet.core.moments import Moments, gram_moments
from spark_enet.core.newton import Solution
from spark_enet.core.objective import Strength
from spark_enet.core.small_table import SMALL_TABLE_BYTES, accurate_least_squares
from spark_enet.core.surrogate import Surrogate
from spark_enet.local_model import LocalModel
from spark_enet.pipeline import advice
from spark_enet.pipeline.evidence import Evidence
from spark_enet.pipeline.journal import Journal
from spark_enet.pipeline.refine import Refinement, refine
from spark_enet.pipeline.result import Facts, Fit
from spark_enet.sketch import Sketch


def finish(
    journal: Journal, evidence: Evidence, strengths: Sequence[Strength], surrogate: Surrogate | None = None
) -> list[Fit]:
    settings, table = evidence.plan.settings, evidence.table()
    with journal.stage("fit"):
        if surrogate is None:
            sample = None if evidence.exact or evidence.draws is None else gram_moments(evidence.draws.rows)
            surrogate = evidence.surrogate(table, sample)
        start = None if evidence.pilot_fit is None else surrogate.scaling.theta(evidence.pilot_fit.coefficients[0])
        solutions = surrogate.fit(strengths, start if settings.objective.exact_l1 else None)

    refinements: Sequence[Refinement | None] = [None] * len(strengths)
    if settings.refine_passes and not evidence.exact:
        pairs = zip(strengths, solutions, strict=True)
        refinements = active = [Refinement(surrogate, table, s, found.theta, evidence.damping) for s, found in pairs]
        refine(journal, active, settings.refine_passes)

    with journal.stage("error bars"):
        assembly = _Assembly(journal, evidence, table, surrogate)
        fits = [assembly.fit(*each) for each in zip(strengths, solutions, refinements, strict=True)]
    return [replace(fit, facts=replace(fit.facts, seconds=dict(journal.seconds))) for fit in fits]


@dataclass(frozen=True)
class _Assembly:
    journal: Journal
    evidence: Evidence
    table: Moments
    surrogate: Surrogate

    def fit(self, strength: Strength, solution: Solution, refinement: Refinement | None) -> Fit:
        journal, evidence, table, surrogate = self.journal, self.evidence, self.table, self.surrogate
        scaling, draws, settings = surrogate.scaling, evidence.draws, evidence.plan.settings
        penalty, unit = scaling.penalty(strength), scaling.objective_unit
        point = Point(solution.theta, surrogate.loss.value(solution.theta), surrogate.loss.gradient(solution.theta))
        point = point if refinement is None else refinement.point
        model = LocalModel.from_theta(journal.source.columns.features, scaling, point.theta)
        rows = evidence.rows
        if rows is not None and rows.nbytes <= SMALL_TABLE_BYTES and rows.width <= 200 and not penalty.has_l1:
            accurate = accurate_least_squares(rows, scaling, penalty.l2)
            model = LocalModel(model.features, accurate.coefficients, accurate.intercept)
            point = replace(point, theta=scaling.theta(accurate.coefficients), loss=accurate.loss)

        sampling = None if evidence.exact or draws is None else SamplingError(surrogate, draws, penalty, solution.theta)
        unrefined = 0.0 if sampling is None else sampling.excess_loss()
        excess = unrefined if refinement is None else refinement.expected_gain
        certified = sampling is None or refinement is not None
        gap = duality_gap(point, penalty, scaling.used) if certified else None
        seen = table.rows + journal.tally.weightless
        degrees_of_freedom = seen - table.width - settings.objective.fit_intercept

        @cache
        def errors() -> Errors:
            variances = np.zeros(table.width + 1)
            if sampling is not None and unrefined:  # refinement shrinks the error about evenly
                variances = sampling.variances() * excess / unrefined
            units: Array = np.append(scaling.unit, scaling.scale[-1] * settings.objective.fit_intercept)
            if penalty.has_l1:
                return Errors(np.sqrt(variances) * units, None)
            noise = noise_variances(surrogate, penalty, point.loss, degrees_of_freedom)
            return Errors(np.sqrt(variances) * units, np.sqrt(variances + noise) * units)

        objective = point.objective(penalty)
        history = [objective] if refinement is None else refinement.history
        facts = Facts(
            method=settings.method,
            exact=evidence.exact,
            corrected=evidence.corrected,
            rows=seen,
            skipped_rows=journal.tally.skipped,
            weight_sum=table.weight,
            degrees_of_freedom=degrees_of_freedom,
            pilot_size=evidence.pilot_size,
            sketch_size=0 if draws is None else len(draws),
            candidates=evidence.candidates,
            normalizer=evidence.normalizer,
            probability_percentiles=[]
            if draws is None
            else np.percentile(table.rows * draws.probability, range(101)).tolist(),
            feature_sds=scaling.sd[:-1].tolist(),
            pilot_steps=0 if evidence.pilot_fit is None else evidence.pilot_fit.steps,
            newton_steps=solution.steps,
            converged=solution.converged,
            objective=objective * unit,
            excess_loss=excess * unit,
            relative_excess_loss=excess / max(objective, 1e-14),
            duality_gap=None if gap is None else gap * unit,
            gradient_norm=float(np.linalg.norm(stationarity(point, penalty))) if certified else None,
            objective_history=[value * unit for value in history],
            refine_passes=0 if refinement is None else len(history),
            scans=journal.scans,
            driver_bytes=journal.driver_bytes,
            seconds={},
        )
        warnings = tuple(advice.warnings(facts, model.features, surrogate, table, penalty, point.theta))
        notes = list(advice.notes(facts, evidence.plan, journal.source))
        sketch = None
        if draws is not None:
            damping = evidence.damping if evidence.corrected else None
            sketch = Sketch.of(journal.source.columns, settings.objective, strength, draws, table, damping)
        facts = replace(facts, warnings=[str(warning) for warning in warnings], notes=notes)
        return Fit(model, strength, facts, errors, warnings, sketch)
