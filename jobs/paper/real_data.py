"""The paper's experiments on BlogFeedback and on CT slices."""

import os
import time
from pathlib import Path

import numpy as np

from jobs import Array
from jobs.paper import data, figures
from jobs.paper.methods import METHODS, fit_method
from jobs.paper.repeats import Cell, Figures, Outcome, Runner, markdown

PENALTY = {"regParam": float(np.exp(8)), "elasticNetParam": 0.8}
CT_ROWS, CT_SIZES = 53_500, (1000, 5000, 10_000)
CT_VARIABLE = "SPARK_ENET_CT"


def hit_10(predicted: Array, actual: Array) -> int:
    """How many of the ten posts predicted to get the most comments did. Ties go to the earlier row."""
    chosen, best = (set(np.argsort(-values, kind="stable")[:10]) for values in (predicted, actual))
    return len(chosen & best)


def blog(seed: int, method: str) -> Figures:
    table = data.blog_feedback()
    beta = fit_method(
        method, table.source, pilotSize=1000, sketchSize=2000, seed=seed, **PENALTY
    ).coefficients.toArray()
    days = [hit_10(x @ beta, y) for x, y in table.tests]
    return {"Hit-10": days, "mean": float(np.mean(days))}


def blog_feedback(runner: Runner, output: Path, repeats: int) -> str:
    if data.data_file("BlogFeedback.zip") is None:
        return f"## BlogFeedback\n\nNot run: set {data.DATA_VARIABLE} to the folder that holds BlogFeedback.zip."
    found = dict(zip(METHODS, runner.run("blog", [Cell(blog, (m,), repeats) for m in METHODS]), strict=True))
    full = blog(0, "full")
    days = {method: outcome.mean("Hit-10") for method, outcome in found.items()}
    figures.days(output / "hit10.png", days, full["Hit-10"])
    lines = [[m, found[m].text("mean"), int(np.sum(days["POSP"] > days[m]))] for m in METHODS]
    lines.append(["full", f"{full['mean']:.3g}", int(np.sum(days["POSP"] > full["Hit-10"]))])
    by_day = [
        [day + 1, *(f"{days[m][day]:.2f} ± {found[m].standard_error('Hit-10')[day]:.2f}" for m in METHODS), hits]
        for day, hits in enumerate(full["Hit-10"])
    ]
    summary = markdown(["method", "mean Hit-10", "days of 60 on which POSP is higher"], lines)
    return f"## BlogFeedback ({repeats} repeats)\n\n{summary}\n\n{markdown(['day', *METHODS, 'full'], by_day)}"


def ct(seed: int, rows: int, method: str, pilot: int, sketch: int) -> Figures:
    """`rows` keeps the stored repeats of one file apart from another's. The path reaches workers by the environment."""
    table = data.ct_slices(os.environ[CT_VARIABLE])
    source, start = table.source, time.process_time()
    model = fit_method(method, source, pilotSize=pilot, sketchSize=sketch, seed=seed, **PENALTY)
    seconds = time.process_time() - start
    error = np.abs(model.toLocal().predict(table.x) - table.y).mean()
    return {"mean absolute error": error, "CPU seconds": seconds, "Newton steps": model.summary.totalIterations}


def ct_slices(runner: Runner, path: str | None, repeats: int) -> str:
    if path is None:
        return "## CT slices\n\nNot run: give UCI's slice_localization_data.csv as --ct-file."
    os.environ[CT_VARIABLE] = path
    rows = len(data.ct_slices(path).y)
    whole = rows == CT_ROWS
    pilot, sizes = (2000, CT_SIZES) if whole else (rows // 4, (rows // 8, rows // 4, rows // 2))
    keys = [(method, size) for method in METHODS for size in sizes]
    cells = [Cell(ct, (rows, method, pilot, size), repeats) for method, size in keys]
    outcomes = runner.run("ct", [*cells, Cell(ct, (rows, "full", pilot, rows), 3)])
    names = list(outcomes[0].runs[0])

    def cells_of(outcome: Outcome) -> list[str]:
        return [f"{outcome.text(name, '.5g')} (sd {outcome.values(name).std(ddof=1):.2g})" for name in names]

    lines = [[*key, *cells_of(outcome)] for key, outcome in zip([*keys, ("full", rows)], outcomes, strict=True)]
    caveat = f"This file has {rows:,} of {CT_ROWS:,} rows, so sizes are scaled down: this is not the paper's table.\n\n"
    return f"## CT slices ({repeats} repeats)\n\n{'' if whole else caveat}{markdown(['method', 'C', *names], lines)}"
