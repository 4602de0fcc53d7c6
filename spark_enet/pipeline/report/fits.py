"""From estimates to what a user gets: the model, its diagnostics, the warnings and the sketch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spark_enet.core.problems.small_table import SMALL_TABLE_BYTES, accurate_least_squares
from spark_enet.pipeline.closeness import Closeness
from spark_enet.pipeline.estimate import Estimate
from spark_enet.pipeline.report import advice
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.statistics import Statistics
from spark_enet.pipeline.tuning.grid import Choice
from spark_enet.results.fit import Diagnostics, Fit, Quality
from spark_enet.results.local_model import LocalModel
from spark_enet.results.sketch import Sketch


def report(scanner: Scanner, statistics: Statistics, estimates: Sequence[Estimate], choice: Choice) -> list[Fit]:
    with scanner.stage("error bars"):
        fits = [_fit(scanner, statistics, estimate, choice) for estimate in estimates]
    return [replace(fit, diagnostics=replace(fit.diagnostics, seconds=dict(scanner.seconds))) for fit in fits]


def _fit(scanner: Scanner, statistics: Statistics, estimate: Estimate, choice: Choice) -> Fit:
    model, estimate = _model(scanner, statistics, estimate)
    rows = statistics.table.rows  # as in Spark, a row of weight zero does not count
    freedom = rows - scanner.width - statistics.plan.settings.objective.fit_intercept
    closeness = estimate.iterated or Closeness(statistics, estimate, freedom)
    found = _diagnostics(scanner, statistics, estimate, closeness, rows)
    found = replace(found, **_qualities(statistics, estimate, closeness, choice))
    warnings = (
        *advice.warnings(found, model.features, statistics, estimate),
        *advice.of_robust_fit(estimate, scanner.tally),
        *choice.warnings,
    )
    notes = list(advice.notes(found, statistics, scanner.source))
    notes += choice.notes
    found = replace(found, warnings=[str(warning) for warning in warnings], notes=notes)
    if choice.tuning is not None:  # the path shows the chosen model itself, refined or not
        choice.tuning.coefficients[choice.tuning.chosen] = model.coefficients[
            choice.tuning.features or slice(None)
        ].tolist()
    sketch = _sketch(scanner, statistics, estimate)
    scale = float(estimate.iterated.parameters.scale) if estimate.iterated else 1.0
    return Fit(model, estimate.strength, found, lambda: closeness.errors, warnings, sketch, choice.tuning, scale)


def _qualities(statistics: Statistics, estimate: Estimate, close: Closeness, choice: Choice) -> dict[str, Any]:
    scaling, sampled = statistics.surrogate.scaling, not statistics.exact
    label_square = scaling.scale[-1] ** 2 * (scaling.inverse[-1] > 0)
    if fit := estimate.iterated:
        quality = Quality.of(fit.problem.mean_square(fit.parameters), label_square, estimated=sampled)
    else:
        # A sketch's loss at its own minimum is as far below the optimum as the table's is above it.
        estimated = sampled and not estimate.history
        loss = estimate.point.loss + 2 * close.excess * estimated
        quality = Quality.of(2 * loss * scaling.scale[-1] ** 2, label_square, estimated=estimated)
    held_out = None if choice.held_out is None else Quality.of(choice.held_out, label_square, estimated=sampled)
    return {"quality": quality, "held_out": held_out}


def _model(scanner: Scanner, statistics: Statistics, estimate: Estimate) -> tuple[LocalModel, Estimate]:
    """A tiny table is solved again from its rows, for the last digits."""
    features, scaling, rows = scanner.source.columns.features, statistics.surrogate.scaling, statistics.rows
    if estimate.iterated:
        return LocalModel(
            features, estimate.iterated.parameters.coefficients, float(estimate.iterated.parameters.intercept)
        ), estimate
    penalty = scaling.penalty(estimate.strength)
    if (
        rows is None
        or rows.nbytes > SMALL_TABLE_BYTES
        or not 0 < rows.width <= 200
        or penalty.has_l1
        or penalty.has_kinks
        or statistics.plan.settings.per_feature.bounded  # a constant column's bound is in no penalty
    ):
        return LocalModel.from_theta(features, scaling, estimate.point.theta), estimate
    accurate = accurate_least_squares(rows, scaling, penalty.l2)
    point = replace(estimate.point, theta=scaling.theta(accurate.coefficients), loss=accurate.loss)
    return LocalModel(features, accurate.coefficients, accurate.intercept), replace(estimate, point=point)


def _sketch(scanner: Scanner, statistics: Statistics, estimate: Estimate) -> Sketch | None:
    statistics = statistics.sampled or statistics
    if statistics.draws is None:
        return None
    columns, objective = scanner.source.columns, statistics.plan.settings.objective
    table = statistics.table.without_products() if statistics.exact else statistics.table  # the rows hold them all
    damping = statistics.damping if statistics.corrected else None
    sketch = Sketch(
        columns.features, columns.roles.label, objective, estimate.strength, statistics.draws, table, damping
    )
    if fit := estimate.iterated:
        expansion = fit.sample.expansion if fit.sample else fit.problem.expansion
        return replace(sketch, anchor=None if fit.minimum.collapsed else expansion)
    return sketch


def _diagnostics(
    scanner: Scanner, statistics: Statistics, estimate: Estimate, close: Closeness, rows: int
) -> Diagnostics:
    table, draws, sampling = statistics.table, statistics.draws, statistics.sampling
    scaling, objective = statistics.surrogate.scaling, estimate.point.objective(close.penalty)
    unit = estimate.scaling(statistics).objective_unit
    percentiles = [] if draws is None else np.percentile(table.rows * draws.probability, range(101)).tolist()
    return Diagnostics(
        method=statistics.plan.settings.method,
        exact=statistics.exact or bool(estimate.iterated and estimate.iterated.sample is None),
        corrected=statistics.corrected,
        rows=rows,
        skipped_rows=scanner.tally.skipped,
        weight_sum=table.weight,
        degrees_of_freedom=close.degrees_of_freedom,
        pilot_size=sampling.pilot_size,
        sketch_size=0 if draws is None else len(draws),
        candidates=sampling.candidates,
        normalizer=sampling.normalizer,
        probability_percentiles=percentiles,
        feature_sds=scaling.sd[:-1].tolist(),
        label_mean=float(table.mean[-1]),
        label_sd=float(scaling.sd[-1]),
        pilot_steps=sampling.pilot_steps,
        newton_steps=estimate.solution.steps,
        converged=estimate.solution.converged,
        objective=objective * unit,
        excess_loss=close.excess * unit,
        relative_excess_loss=close.excess / max(objective, 1e-14),
        duality_gap=None if close.duality_gap is None else close.duality_gap * unit,
        gradient_norm=close.gradient_norm,
        objective_history=[value * unit for value in estimate.history or [objective]],
        refine_passes=len(estimate.history),
        scans=scanner.scans,
        passes=scanner.passes,
        driver_bytes=scanner.driver_bytes,
        seconds={},
        reader=scanner.source.how.reader,
        reader_reason=scanner.source.how.why,
        table_version=scanner.source.how.version,
        skipped_by=dict(+scanner.tally.blamed),
        filled=scanner.filled,
    )
