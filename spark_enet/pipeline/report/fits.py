"""From estimates to what a user gets: the model, its diagnostics, the warnings and the sketch."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spark_enet.core.problems.estimate import Estimate
from spark_enet.pipeline.findings import Findings
from spark_enet.pipeline.report import advice
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.tuning.grid import Choice
from spark_enet.results.diagnostics import (
    Diagnostics,
    Quality,
    ReadingRecord,
    SamplingRecord,
    SolverRecord,
    TableRecord,
)
from spark_enet.results.fit import Fit
from spark_enet.results.local_model import LocalModel
from spark_enet.results.sketch import Sketch


def report(scanner: Scanner, findings: Findings, estimates: Sequence[Estimate], choice: Choice) -> list[Fit]:
    """A fit for each estimate; then for each of those `on_folds`, without the sketch, which has held-out rows."""
    with scanner.stage("error bars"):
        fits = [_fit(scanner, findings, estimate, choice) for estimate in estimates]
        for problem, estimate in choice.on_folds:
            fits.append(replace(_fit(scanner, replace(findings, problem=problem), estimate, choice), sketch=None))
    return [with_seconds(fit, scanner) for fit in fits]


def with_seconds(fit: Fit, scanner: Scanner) -> Fit:
    reading = replace(fit.diagnostics.reading, seconds=dict(scanner.seconds))
    return replace(fit, diagnostics=replace(fit.diagnostics, reading=reading))


def with_remarks(fit: Fit, notes: Sequence[str], warnings: Sequence[Warning] = ()) -> Fit:
    found = fit.diagnostics
    found = replace(found, notes=[*found.notes, *notes], warnings=[*found.warnings, *map(str, warnings)])
    return replace(fit, diagnostics=found, warnings=(*fit.warnings, *warnings))


def _fit(scanner: Scanner, findings: Findings, estimate: Estimate, choice: Choice) -> Fit:
    parameters, tuning = estimate.parameters, choice.tuning
    features, roles = scanner.source.columns.features, scanner.source.columns.roles
    link, intercept = scanner.family.link.name, float(parameters.intercept)
    model = LocalModel(features, parameters.coefficients, intercept, link, roles.offset, roles.exposure)
    found = _diagnostics(scanner, findings, estimate, choice)
    warnings = (
        *advice.warnings(found, model.features, findings, estimate),
        *estimate.warnings,
        *advice.capped_labels(scanner.tally, scanner.family),
        *choice.warnings,
    )
    notes = [*estimate.notes, *advice.notes(found, findings, scanner.source), *choice.notes]
    notes += advice.two_labels(scanner.tally, scanner.family, scanner.source)
    if tuning is None:
        notes += advice.overfitting(found, estimate)
    found = replace(found, warnings=[str(warning) for warning in warnings], notes=notes)
    if tuning is not None:  # the path shows the chosen model itself, refined or not
        tuning.coefficients[tuning.chosen] = model.coefficients[tuning.features or slice(None)].tolist()
    sketch = _sketch(scanner, findings, estimate)
    return Fit(
        model, estimate.strength, found, lambda: estimate.errors, warnings, sketch, tuning, float(parameters.scale)
    )


def _sketch(scanner: Scanner, findings: Findings, estimate: Estimate) -> Sketch | None:
    columns, sampling = scanner.source.columns, findings.sampling
    if sampling is None:
        return None
    return Sketch(
        columns.features,
        columns.roles.label,
        findings.problem.objective,
        estimate.strength,
        sampling.draws,
        sampling.table,
        sampling.proximal_weight,
        expansion=estimate.expansion,
        offset=columns.roles.offset,
        exposure=columns.roles.exposure,
    )


def _diagnostics(scanner: Scanner, findings: Findings, estimate: Estimate, choice: Choice) -> Diagnostics:
    label_square, held_out = findings.problem.table_scaling.label_size**2, None
    if choice.held_out is not None and choice.tuning is not None:
        deviance = None if estimate.deviance is None else choice.tuning.losses[choice.tuning.chosen]
        held_out = Quality.of(choice.held_out, label_square, estimated=findings.is_sampled, deviance=deviance)
    return Diagnostics(
        reading=_reading_record(scanner),
        table=_table_record(scanner, findings),
        sampling=_sampling_record(findings, estimate),
        solver=_solver_record(estimate),
        quality=Quality.of(
            estimate.mean_square, label_square, estimated=estimate.mean_square_is_estimated, deviance=estimate.deviance
        ),
        held_out=held_out,
    )


def _reading_record(scanner: Scanner) -> ReadingRecord:
    how = scanner.source.how
    return ReadingRecord(
        reader=how.reader,
        reader_reason=how.why,
        table_version=how.version,
        files_read=how.files_read,
        files_reused=how.files_reused,
        scans=scanner.scans,
        passes=scanner.passes,
        driver_bytes=scanner.driver_bytes,
        seconds={},  # they are still being counted
    )


def _table_record(scanner: Scanner, findings: Findings) -> TableRecord:
    table, scaling = findings.statistics.table, findings.problem.table_scaling
    return TableRecord(
        rows=table.rows,
        weight_sum=table.weight,
        skipped_rows=scanner.tally.skipped,
        skipped_by=dict(+scanner.tally.blamed),
        filled=scanner.filled,
        feature_sds=scaling.sd.tolist(),
        label_mean=table.label_mean,
        label_sd=scaling.label_sd,
    )


def _sampling_record(findings: Findings, estimate: Estimate) -> SamplingRecord:
    settings, sampling = findings.strategy.settings, findings.sampling
    if sampling is None:
        return SamplingRecord(method=settings.method)
    relative_probabilities = findings.statistics.table.rows * sampling.draws.probability
    return SamplingRecord(
        method=settings.method,
        exact=estimate.is_exact,
        corrected=findings.is_sampled and settings.corrects,
        pilot_size=sampling.pilot.size,
        pilot_steps=sampling.pilot.steps,
        sketch_size=len(sampling.draws),
        candidates=sampling.candidates,
        normalizer=sampling.normalizer,
        probability_percentiles=np.percentile(relative_probabilities, range(101)).tolist(),
    )


def _solver_record(estimate: Estimate) -> SolverRecord:
    unit = estimate.scaling.objective_unit
    return SolverRecord(
        newton_steps=estimate.minimum.steps,
        converged=estimate.minimum.converged,
        degrees_of_freedom=estimate.degrees_of_freedom,
        objective=estimate.objective * unit,
        objective_history=[value * unit for value in estimate.history or [estimate.objective]],
        excess_loss=estimate.excess * unit,
        relative_excess_loss=estimate.excess / max(estimate.objective, 1e-14),
        duality_gap=None if estimate.duality_gap is None else estimate.duality_gap * unit,
        gradient_norm=estimate.gradient_norm,
        refine_passes=len(estimate.history),
    )
