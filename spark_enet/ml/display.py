"""A fit for people to read, as text and as HTML."""

from collections.abc import Sequence
from html import escape

import numpy as np

from spark_enet.pipeline.result import Fit

Z95 = 1.959964
MOST_ROWS = 100


def overview(fit: Fit) -> list[tuple[str, str]]:
    facts, strength = fit.facts, fit.strength
    how = f"{facts.method}, {'corrected, ' * facts.corrected}pilot {facts.pilot_size:,}, sketch {facts.sketch_size:,}"
    penalty = f"regParam {strength.reg_param:.6g}, elasticNetParam {strength.elastic_net_param:.6g}"
    if fit.tuning is not None:
        penalty += f" (chosen from {len(fit.tuning.reg_params)} by cross-validation, rule {fit.tuning.rule})"
    closeness = f"objective about {facts.relative_excess_loss:.1e} above the full fit's, relatively"
    if facts.duality_gap is not None and facts.objective:
        closeness += f"; certified at most {facts.duality_gap / facts.objective:.1e}"
    stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in facts.seconds.items())
    return [
        ("Rows", f"{facts.rows:,}" + f" ({facts.skipped_rows:,} more skipped)" * bool(facts.skipped_rows)),
        ("Penalty", penalty),
        ("Method", "every row fitted" if facts.exact else how.replace("pilot 0, ", "")),
        ("Closeness", "no sampling error" if facts.exact else closeness),
        ("Solver", f"{facts.newton_steps} Newton steps, {'converged' if facts.converged else 'NOT converged'}"),
        ("Cost", f"{facts.scans} scan{'s' * (facts.scans != 1)}, {sum(facts.seconds.values()):.1f} s ({stages})"),
    ]


def largest(fit: Fit, most: int) -> list[int]:
    """The features with the largest effect per standard deviation, in their own order."""
    effects = np.abs(fit.model.coefficients) * np.resize(fit.facts.feature_sds, fit.model.features.width)
    return sorted(np.argsort(-effects, kind="stable")[:most].tolist())


def coefficient_table(fit: Fit, most: int) -> list[list[str]]:
    """A header and rows of cells."""
    errors, model = fit.errors(), fit.model
    names, estimates = [*model.features.names, "(intercept)"], np.append(model.coefficients, model.intercept)
    shown = [-1, *largest(fit, most)]
    columns = [["feature", *(names[j] for j in shown)], ["coefficient", *(f"{estimates[j]:.6g}" for j in shown)]]
    if not fit.facts.exact:
        columns.append(["full fit within (95%)", *(f"+/- {Z95 * errors.sampling[j]:.2g}" for j in shown)])
    if errors.total is not None:
        columns.append(["std. error", *(f"{errors.total[j]:.3g}".replace("nan", "-") for j in shown)])
    return [list(row) for row in zip(*columns, strict=True)]


def _omitted(fit: Fit, most: int) -> list[str]:
    width = fit.model.features.width
    return [f"The {most} largest effects of {width:,} are shown."] if width > most else []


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
    remarks = [f"Warning: {text}" for text in fit.facts.warnings] + [f"Note: {text}" for text in fit.facts.notes]
    return "\n".join(lines + [""] * bool(remarks) + remarks)


def overview_html(fit: Fit) -> str:
    left = 'style="text-align:left"'
    rows = "".join(f"<tr><th {left}>{label}</th><td {left}>{escape(value)}</td></tr>" for label, value in overview(fit))
    remarks = [f'<p class="warning"><b>Warning:</b> {escape(text)}</p>' for text in fit.facts.warnings]
    remarks += [f'<p class="note">{escape(text)}</p>' for text in fit.facts.notes]
    return f"<table>{rows}</table>{''.join(remarks)}"


def coefficients_html(fit: Fit, most: int) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        sides = ["left", *["right"] * len(cells)]
        pairs = zip(sides, cells, strict=False)
        return (
            "<tr>"
            + "".join(f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>' for side, cell in pairs)
            + "</tr>"
        )

    header, *rows = coefficient_table(fit, most)
    body = "".join(row("td", cells) for cells in rows)
    return f"<table>{row('th', header)}{body}</table>" + "".join(f"<p>{text}</p>" for text in _omitted(fit, most))


def as_html(fit: Fit) -> str:
    return f"<div>{overview_html(fit)}{coefficients_html(fit, MOST_ROWS)}</div>"
