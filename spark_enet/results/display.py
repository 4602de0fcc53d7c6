"""A fit for people to read, as text and as HTML."""

from collections.abc import Sequence
from html import escape

import numpy as np

from spark_enet.errors import by_column
from spark_enet.results.fit import Diagnostics, Fit

Z95 = 1.959964
MOST_ROWS = 100


def overview(fit: Fit) -> list[tuple[str, str]]:
    """Labelled lines about the fit. A line that has nothing to say is left out."""
    found = fit.diagnostics
    skipped = f" ({found.skipped_rows:,} more skipped)" if found.skipped_rows else ""
    lines = {
        "Rows": f"{found.rows:,}{skipped}",
        "Filled": found.filled and f"{sum(found.filled.values()):,} missing values, in {by_column(found.filled)}",
        "Fit": found.quality and f"{found.quality}, on the training rows",
        "Held out": found.held_out and f"{found.held_out}, by cross-validation",
        "Penalty": _penalty(fit),
        "Method": _method(found),
        "Closeness": _closeness(found),
        "Solver": f"{found.newton_steps} Newton steps, {'converged' if found.converged else 'NOT converged'}",
        "Cost": _cost(found),
        "Reader": _reader(found),
    }
    return [(label, str(line)) for label, line in lines.items() if line]


def _penalty(fit: Fit) -> str:
    text = f"regParam {fit.strength.reg_param:.6g}, elasticNetParam {fit.strength.elastic_net_param:.6g}"
    if fit.tuning is not None:
        text += f" (chosen from {len(fit.tuning.reg_params)} by cross-validation, rule {fit.tuning.rule})"
    if fit.scale != 1:
        text += f"; Huber loss, with scale {fit.scale:.6g}"
    return text


def _method(found: Diagnostics) -> str:
    if found.method == "spark":
        return "Spark's own solver"
    if found.exact:
        return "every row fitted"
    corrected = "corrected, " if found.corrected else ""
    pilot = f"pilot {found.pilot_size:,}, " if found.pilot_size else ""
    return f"{found.method}, {corrected}{pilot}sketch {found.sketch_size:,}"


def _closeness(found: Diagnostics) -> str:
    if found.exact:
        return "no sampling error"
    text = f"objective about {found.relative_excess_loss:.1e} above the full fit's, relatively"
    if found.duality_gap is not None and found.objective:
        text += f"; certified at most {found.duality_gap / found.objective:.1e}"
    return text


def _cost(found: Diagnostics) -> str:
    passes = "1 pass" if found.passes == 1 else f"{found.passes:.3g} passes"
    stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in found.seconds.items())
    return f"{passes} over the table, {sum(found.seconds.values()):.1f} s ({stages})"


def _reader(found: Diagnostics) -> str | None:
    if found.reader not in ("direct", "spark"):
        return None
    text = "the files, directly" if found.reader == "direct" else f"Spark, not the direct one: {found.reader_reason}"
    if found.files_reused:
        text += f" ({found.files_read:,} read, and {found.files_reused:,} taken from stored statistics)"
    return text if found.table_version is None else f"{text}, at version {found.table_version} of the Delta table"


def largest(fit: Fit, most: int, *, by_size: bool = False) -> list[int]:
    """The features with the largest effect per standard deviation, in their own order unless `by_size`."""
    effects = np.abs(fit.model.coefficients) * np.resize(fit.diagnostics.feature_sds or 1.0, fit.model.features.width)
    found = np.argsort(-effects, kind="stable")[:most].tolist()
    return found if by_size else sorted(found)


def coefficient_table(fit: Fit, most: int, *, by_size: bool = False) -> list[list[str]]:
    """A header and rows of cells."""
    errors, model = fit.errors(), fit.model
    names, estimates = [*model.features.names, "(intercept)"], np.append(model.coefficients, model.intercept)
    shown = [-1, *largest(fit, most, by_size=by_size)]
    columns = [["feature", *(names[j] for j in shown)], ["coefficient", *(f"{estimates[j]:.6g}" for j in shown)]]
    if not fit.diagnostics.exact:
        columns.append(["full fit within (95%)", *(f"+/- {Z95 * errors.sampling[j]:.2g}" for j in shown)])
    if errors.total is not None:
        columns.append(["std. error", *(f"{errors.total[j]:.3g}".replace("nan", "-") for j in shown)])
    return [list(row) for row in zip(*columns, strict=True)]


def _omitted(fit: Fit, most: int) -> list[str]:
    return [f"The {most} largest effects of {width:,} are shown."] if (width := fit.model.features.width) > most else []


def aligned(table: Sequence[Sequence[str]]) -> list[str]:
    """The first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *(cell.rjust(n) for cell, n in zip(row[1:], widths[1:], strict=True))])
        for row in table
    ]


def as_text(fit: Fit) -> str:
    lines = [f"{label + ':':<11}{value}" for label, value in overview(fit)]
    lines += ["", *aligned(coefficient_table(fit, MOST_ROWS)), *_omitted(fit, MOST_ROWS)]
    remarks = [f"Warning: {text}" for text in fit.diagnostics.warnings]
    remarks += [f"Note: {text}" for text in fit.diagnostics.notes]
    return "\n".join([*lines, "", *remarks] if remarks else lines)


def overview_html(fit: Fit) -> str:
    left = 'style="text-align:left"'
    rows = "".join(f"<tr><th {left}>{label}</th><td {left}>{escape(value)}</td></tr>" for label, value in overview(fit))
    remarks = [f'<p class="warning"><b>Warning:</b> {escape(text)}</p>' for text in fit.diagnostics.warnings]
    remarks += [f'<p class="note">{escape(text)}</p>' for text in fit.diagnostics.notes]
    return f"<table>{rows}</table>{''.join(remarks)}"


def coefficients_html(fit: Fit, most: int) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        first, *others = map(escape, cells)
        rest = "".join(f'<{tag} style="text-align:right">{cell}</{tag}>' for cell in others)
        return f'<tr><{tag} style="text-align:left">{first}</{tag}>{rest}</tr>'

    header, *rows = coefficient_table(fit, most, by_size=True)
    body = "".join(row("td", cells) for cells in rows)
    return f"<table>{row('th', header)}{body}</table>" + "".join(f"<p>{text}</p>" for text in _omitted(fit, most))
