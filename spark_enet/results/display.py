"""A fit for people to read, as text and as HTML."""

from collections.abc import Sequence
from html import escape

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.families.family import Family
from spark_enet.errors import by_column
from spark_enet.results.diagnostics import Diagnostics, ReadingRecord, SamplingRecord, SolverRecord
from spark_enet.results.encoding import Features
from spark_enet.results.fit import Fit

Z95 = 1.959964
MOST_ROWS, MOST_LISTED = 100, 20
# By the link: what the coefficients add to.
LINEAR_PREDICTOR = {"identity": "the prediction", "log": "the prediction's logarithm", "logit": "the log odds"}


def overview(fit: Fit, label: str, family: Family) -> list[tuple[str, str]]:
    """Labelled lines: how good the model is, and what went into it. A line that has nothing to say is left out."""
    found, features = fit.diagnostics, fit.model.features
    table = found.table
    skipped = f" ({table.skipped_rows:,} more skipped)" if table.skipped_rows else ""
    numbers = [
        name for name in (features.names if features.vector else features.columns) if name not in features.levels
    ]
    levels = {name: len(finder.levels) for name, finder in features.finders.items()}
    categories = [f"{name} ({count:,} level{'s' * (count > 1)})" for name, count in levels.items()]
    lines = {
        "Predicts": label,
        "Loss": fit.model.link != "identity" and f"{family.loss_name}, with the {fit.model.link} link",
        "Offset": fit.model.offset or (fit.model.exposure and f"the logarithm of {fit.model.exposure}"),
        "Held out": found.held_out and f"{found.held_out}, by cross-validation",
        "Fit": found.quality and f"{found.quality}, on the training rows",
        "Rows": f"{table.rows:,}{skipped}",
        "Numbers": _listed(numbers),
        "Category": _listed(categories),
        "Reference": _listed([f"{name}={level}" for name, level in features.reference.items()]),
        "Left out": _listed(table.left_out),
        "Bad cells": table.bad_values and f"taken for missing, in {by_column(table.bad_values)}",
        "Filled": table.filled and f"{sum(table.filled.values()):,} missing values, in {by_column(table.filled)}",
        "Penalty": _penalty(fit, family),
    }
    return [(name, str(line)) for name, line in lines.items() if line]


def details(found: Diagnostics, *, verbose: bool = True) -> list[tuple[str, str]]:
    """The same about how it was fitted."""
    lines = {
        "Method": _method(found.sampling),
        "Closeness": None if found.sampling.exact else _closeness(found.solver),
        "Files": _files(found.reading),
    }
    if verbose:
        outcome = "converged" if found.solver.converged else "NOT converged"
        lines["Solver"] = f"{found.solver.newton_steps} Newton steps, {outcome}"
        lines |= {"Cost": _cost(found.reading), "Reader": _reader(found.reading)}
    return [(name, line) for name, line in lines.items() if line]


def _listed(names: Sequence[str]) -> str:
    more = len(names) - MOST_LISTED
    return ", ".join(names[:MOST_LISTED]) + f" and {more:,} more" * (more > 0)


def _files(reading: ReadingRecord) -> str | None:
    if not reading.files_reused:
        return None
    return f"{reading.files_read:,} read, and {reading.files_reused:,} taken from stored statistics"


def _penalty(fit: Fit, family: Family) -> str:
    text = f"regParam {fit.strength.reg_param:.6g}, elasticNetParam {fit.strength.elastic_net_param:.6g}"
    if fit.tuning is not None:
        text += f" (chosen from {len(fit.tuning.reg_params)} by cross-validation, rule {fit.tuning.rule})"
    if family.has_scale:
        text += f"; {family.loss_name}, with scale {fit.scale:.6g}"
    return text


def _method(sampling: SamplingRecord) -> str:
    if sampling.method == "spark":
        return "Spark's own solver"
    if sampling.exact:
        return "every row fitted"
    corrected = "corrected, " if sampling.corrected else ""
    pilot = f"pilot {sampling.pilot_size:,}, " if sampling.pilot_size else ""
    return f"{sampling.method}, {corrected}{pilot}sketch {sampling.sketch_size:,}"


def _closeness(solver: SolverRecord) -> str:
    text = f"objective about {solver.relative_excess_loss:.1e} above the full fit's, relatively"
    if solver.duality_gap is not None and solver.objective:
        text += f"; certified at most {solver.duality_gap / solver.objective:.1e}"
    return text


def _cost(reading: ReadingRecord) -> str:
    passes = "1 pass" if reading.passes == 1 else f"{reading.passes:.3g} passes"
    stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in reading.seconds.items())
    return f"{passes} over the table, {sum(reading.seconds.values()):.1f} s ({stages})"


def _reader(reading: ReadingRecord) -> str | None:
    if reading.reader not in ("direct", "spark"):
        return None
    text = (
        f"Spark had to read the table: {reading.reader_reason}" if reading.reader == "spark" else "the files, directly"
    )
    return text if reading.table_version is None else f"{text}, at version {reading.table_version} of the Delta table"


def largest(fit: Fit, most: int, *, by_size: bool = False) -> list[int]:
    """The features with the largest effect per standard deviation, in their own order unless `by_size`."""
    sds = np.resize(fit.diagnostics.table.feature_sds or 1.0, fit.model.features.width)
    effects = np.abs(fit.model.coefficients) * sds
    found = np.argsort(-effects, kind="stable")[:most].tolist()
    return found if by_size else sorted(found)


def effect_units(features: Features, sds: Sequence[float]) -> Array:
    """What turns a coefficient into an effect on the linear predictor: a number's standard deviation, or 1."""
    units = np.array(sds, dtype=float)
    for column, span in ({} if features.vector else features.spans()).items():
        if column in features.levels:
            units[span] = 1.0
    return units


def _rounded(value: float) -> str:
    """To four digits, or else to a whole number if that is still short."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value + 0.0:.4g}"


def coefficient_table(fit: Fit, most: int, *, by_size: bool = False) -> list[list[str]]:
    """A header and rows of cells."""
    errors, model = fit.errors(), fit.model
    names, estimates = [*model.features.names, "(intercept)"], np.append(model.coefficients, model.intercept)
    shown = [-1, *largest(fit, most, by_size=by_size)]
    columns = [["feature", *(names[j] for j in shown)], ["coefficient", *(f"{estimates[j]:.6g}" for j in shown)]]
    if sds := fit.diagnostics.table.feature_sds:  # Spark's solver gives none
        effects = model.coefficients * effect_units(model.features, sds)
        columns.append(["effect", "", *(_rounded(effects[j]) for j in shown[1:])])
    if not fit.diagnostics.sampling.exact:
        margins = [Z95 * errors.sampling[j] for j in shown]
        columns.append(["full fit within (95%)", *("-" if np.isnan(each) else f"+/- {each:.2g}" for each in margins)])
    if errors.total is not None:
        columns.append(["std. error", *(f"{errors.total[j]:.3g}".replace("nan", "-") for j in shown)])
    return [list(row) for row in zip(*columns, strict=True)]


def _legend(fit: Fit, most: int) -> list[str]:
    """The sentences below the table."""
    features, changed, sentences = fit.model.features, LINEAR_PREDICTOR[fit.model.link], []
    if features.width > most:
        sentences.append(f"The {most} largest effects of {features.width:,} are shown.")
    if fit.diagnostics.table.feature_sds:
        sentences.append(f"A number's effect is the change in {changed} when it rises by one standard deviation.")
    if features.levels:
        sentences.append(f"A level's effect is what it adds to {changed}. Compare the levels of one column.")
    return sentences


def _on_one_line(text: str) -> str:
    """A column's name or a level may hold line breaks and tabs."""
    return " ".join(text.splitlines()).replace("\t", " ")


def aligned(table: Sequence[Sequence[str]]) -> list[str]:
    """The first column to the left, the others to the right."""
    table = [[_on_one_line(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *(cell.rjust(n) for cell, n in zip(row[1:], widths[1:], strict=True))])
        for row in table
    ]


def as_text(fit: Fit, label: str, family: Family, *, verbose: bool) -> str:
    def labelled(lines: Sequence[tuple[str, str]]) -> list[str]:
        return [f"{name + ':':<11}{_on_one_line(value)}" for name, value in lines]

    remarks = [f"Warning: {text}" for text in fit.diagnostics.warnings]
    remarks += [f"Note: {text}" for text in fit.diagnostics.notes]
    table = [line.rstrip() for line in aligned(coefficient_table(fit, MOST_ROWS))]
    last = labelled(details(fit.diagnostics, verbose=verbose))
    paragraphs = [labelled(overview(fit, label, family)), table, _legend(fit, MOST_ROWS), remarks, last]
    return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)


def as_html(fit: Fit, label: str, family: Family, most: int, between: str) -> str:
    remarks = [f'<p class="warning"><b>Warning:</b> {escape(text)}</p>' for text in fit.diagnostics.warnings]
    remarks += [f'<p class="note">{escape(text)}</p>' for text in fit.diagnostics.notes]
    first, last = _labelled_html(overview(fit, label, family)), _labelled_html(details(fit.diagnostics))
    return (
        f"<div>{first}{''.join(remarks)}{between}{_coefficients_html(fit, most)}<h2>How it was fitted</h2>{last}</div>"
    )


def _labelled_html(lines: Sequence[tuple[str, str]]) -> str:
    left = 'style="text-align:left"'
    rows = "".join(f"<tr><th {left}>{name}</th><td {left}>{escape(value)}</td></tr>" for name, value in lines)
    return f"<table>{rows}</table>"


def _coefficients_html(fit: Fit, most: int) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        first, *others = map(escape, cells)
        rest = "".join(f'<{tag} style="text-align:right">{cell}</{tag}>' for cell in others)
        return f'<tr><{tag} style="text-align:left">{first}</{tag}>{rest}</tr>'

    header, *rows = coefficient_table(fit, most, by_size=True)
    body = "".join(row("td", cells) for cells in rows)
    return f"<table>{row('th', header)}{body}</table>" + "".join(f"<p>{text}</p>" for text in _legend(fit, most))
