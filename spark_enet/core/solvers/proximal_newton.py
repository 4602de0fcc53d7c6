"""Proximal Newton: minimise a smooth loss plus the penalty by a series of penalised least-squares problems.

The solver never sees a row. It is a generator, which yields a `Trial` and is sent the loss's value, gradient and
Hessian there. So `run_together` can answer many solvers from one scan. All is in standardized units.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from spark_enet.core.model.objective import Strength
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.solvers.loss_sums import QuadraticModel
from spark_enet.core.solvers.subproblem import SmoothMinimum, Subproblem

COLD_DAMPING, WARM_DAMPING, LEAST_DAMPING = 1.0, 0.02, 1e-5
SUFFICIENT_DECREASE = 0.25
SHORTEST_STEP = 1e-12
VALUE_ROUNDING = 1e-13


@dataclass(frozen=True)
class Trial:
    """A point at which the loss is wanted. `RowTerms.damped_curvature` explains the damping; None asks no Hessian."""

    point: Parameters
    damping: float | None = None


Run = Generator[Trial, QuadraticModel, SmoothMinimum]


def proximal_newton(
    scaling: Scaling, strength: Strength, start: Parameters, damping: float, kind: type[Subproblem] = Subproblem
) -> Run:
    """The damping rises after a step that had to be shortened, and falls after a whole one."""
    penalty = scaling.penalty(strength)
    point = replace(start, coefficients=penalty.within(start.coefficients))
    model = yield Trial(point, damping)
    history = [model.value + penalty.value(point.coefficients)]
    for steps_left in reversed(range(scaling.objective.max_iter + 1)):
        subproblem = kind(point, model, scaling, strength)
        end = subproblem.minimum(damping)
        if subproblem.has_converged(end) or not steps_left:
            break
        if found := (yield from _backtrack(subproblem, end, damping)):
            point, model, damping = found
            history.append(model.value + penalty.value(point.coefficients))
        elif damping < 1:
            damping = 1.0
            model = yield Trial(point, damping)
        else:
            break
    return subproblem.result(end, history)


def _backtrack(
    subproblem: Subproblem, end: Parameters, damping: float
) -> Generator[Trial, QuadraticModel, tuple[Parameters, QuadraticModel, float] | None]:
    """The first of ever shorter steps that gains enough: its end, the model there, and that model's damping."""
    point, here, penalty = subproblem.point, subproblem.model, subproblem.penalty
    move, promised = end - point, subproblem.promised_gain(end)
    length, next_damping = 1.0, max(damping / 5, LEAST_DAMPING)
    while promised > 0 and length >= SHORTEST_STEP:
        trial = end if length == 1 else point + move * length
        there = yield Trial(trial, next_damping)
        slope_rise = (there.gradient - here.gradient) @ move
        loss_change = there.value - here.value
        if length * promised < VALUE_ROUNDING * max(abs(here.value), 1.0):  # the values cannot show so small a gain
            loss_change = length * (here.gradient @ move + slope_rise / 2)
        gain = -(loss_change + penalty.change(point.coefficients, trial.coefficients))
        if gain > SUFFICIENT_DECREASE * length * promised:
            return trial, there, next_damping
        length *= _shortening(length * promised, gain, length * slope_rise)
        next_damping = min(max(5 * next_damping, 3 * damping), 1.0)
    return None


def _shortening(promised: float, gain: float, slope_rise: float) -> float:
    """Where the best point of a failed step lies: at the vertex of a parabola, or where the ends' tangents meet."""
    parabola = 0.5 * promised / (promised - gain)
    tangents = 1.0 - (promised - gain) / slope_rise if slope_rise > 0 else 1.0
    return float(np.clip(min(parabola, tangents), 1e-3, 0.5))


def run_together(
    runs: Sequence[Run], answer: Callable[[Mapping[int, Trial]], Iterable[QuadraticModel]], at_once: int = 1
) -> list[SmoothMinimum]:
    """Take the runs to their ends. Each call of `answer` gets the next trial of up to `at_once` runs, by position."""
    waiting = iter(range(len(runs)))
    trials: dict[int, Trial] = {}
    minima: dict[int, SmoothMinimum] = {}
    while len(minima) < len(runs):
        trials |= {at: next(runs[at]) for at in islice(waiting, at_once - len(trials))}
        asked, trials = trials, {}
        for at, model in zip(asked, answer(asked), strict=True):
            try:
                trials[at] = runs[at].send(model)
            except StopIteration as ended:
                minima[at] = ended.value
    return [minima[at] for at in range(len(runs))]
