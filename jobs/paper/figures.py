"""The reproduction's figures."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jobs import Array
from jobs.paper.repeats import Outcome

_STYLES = {
    "corrected": {"color": "#009e73", "marker": "o"},
    "POSP": {"color": "#d55e00", "marker": "s"},
    "BLEV": {"color": "#0072b2", "marker": "^"},
    "uniform": {"color": "#666666", "marker": "x"},
}


def panels(
    path: Path,
    results: Mapping[str, Mapping[str, Sequence[Outcome]]],
    x: Sequence[float],
    x_label: str,
    figure_name: str,
) -> None:
    """A panel for each case, and a line with bars of two standard errors for each method."""
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    for axes, (title, lines) in zip(figure.subplots(2, 2).flat, results.items(), strict=True):
        for method, outcomes in lines.items():
            means = [outcome.mean(figure_name) for outcome in outcomes]
            bars = [2 * outcome.standard_error(figure_name) for outcome in outcomes]
            axes.errorbar(x, means, bars, label=method, markersize=4, linewidth=1.2, **_STYLES[method])
        axes.set(title=title, xlabel=x_label, ylabel=figure_name)
        lowest = min(outcome.mean(figure_name) for outcomes in lines.values() for outcome in outcomes)
        if lowest > 0:
            axes.set_yscale("log")
        else:  # Re is negative where a sample's fit happens to test better than the full one
            axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(-lowest)))
        axes.grid(color="0.92")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)


def days(path: Path, means: Mapping[str, Array], full: Sequence[int]) -> None:
    figure = Figure(figsize=(9, 4), layout="constrained")
    axes, day = figure.subplots(), np.arange(1, len(full) + 1)
    axes.bar(day, full, color="0.88", label="full fit")
    for method, hits in means.items():
        axes.plot(day, hits, label=method, color=_STYLES[method]["color"], linewidth=1.2)
    axes.set(xlabel="test day, from 1 February 2012", ylabel="mean Hit-10", xlim=(0, len(full) + 1))
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=100)
