"""Proximal Newton: minimise a smooth loss plus the penalty by a series of penalised least-squares problems.

The solver never sees a row. It is a generator, which yields a `Trial` and is sent the loss's value, gradient and
Hessian there. So `run_together` can answer many solvers from one scan. All is in standardized units.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from spark_enet.core.families.family import Damping
from spark_enet.core.model.objective import Strength
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.solvers.loss_sums import QuadraticModel
from spark_enet.core.solvers.subproblem import SmoothMinimum, Subproblem

COLD_DAMPING, WARM_DAMPING, LEAST_DAMPING = 1.0, 0.02, 1e-5
SUFFICIENT_DECREASE = 0.25  # of the promised gain. The usual 1e-4 accepts steps that overshoot, and then takes more.
SHORTEST_STEP = 1e-12


@dataclass(frozen=True)
class Trial:
    """A point at which the loss is wanted. `RowTerms.damped_curvature` explains the damping; None asks no Hessian."""

    point: Parameters
    damping: Damping | None = None


Run = Generator[Trial, QuadraticModel, SmoothMinimum]


def proximal_newton(
    scaling: Scaling, strength: Strength, start: Parameters, damping: float, kind: type[Subproblem] = Subproblem
) -> Run:
    """Step to the minimum of the loss's quadratic model plus the penalty, and halve a step until it gains enough.

    The damping rises after a step that had to be halved, and falls after a whole one. Without it, rows that have no
    curvature, such as Huber's outliers, would make steps so long that each took dozens of halvings.
    """
    penalty = scaling.penalty(strength)
    point = replace(start, coefficients=penalty.within(start.coefficients))
    subproblem = kind(point, (yield Trial(point, damping)), scaling, strength)
    if (shortest := subproblem.shortest_equivalent()) is not None:
        model = yield Trial(shortest, damping)
        if model.value <= subproblem.model.value + subproblem.rounding:
            subproblem = kind(shortest, model, scaling, strength)
    history = [subproblem.objective]
    for steps_left in reversed(range(scaling.objective.max_iter + 1)):
        end = subproblem.minimum(damping)
        if subproblem.has_converged(end) or not steps_left:
            break
        if found := (yield from _backtrack(subproblem, end, damping)):
            point, model, damping = found
            subproblem = kind(point, model, scaling, strength)
        elif damping < 1:
            point, damping = subproblem.point, 1.0
            subproblem = kind(point, (yield Trial(point, damping)), scaling, strength)
        else:
            break
        history.append(subproblem.objective)
    return subproblem.result(end, history)


def _backtrack(
    subproblem: Subproblem, end: Parameters, damping: float
) -> Generator[Trial, QuadraticModel, tuple[Parameters, QuadraticModel, float] | None]:
    """Armijo's rule. It gives the end of the step, the model there, and that model's damping; or None."""
    point, here, penalty = subproblem.point, subproblem.model, subproblem.penalty
    move, promised = end - point, subproblem.promised_gain(end)
    length, next_damping = 1.0, max(damping / 5, LEAST_DAMPING)
    while promised > 0 and length >= SHORTEST_STEP:
        trial = end if length == 1 else point + move * length
        there = yield Trial(trial, next_damping)
        loss_change = there.value - here.value
        if max(length * promised, abs(loss_change)) < subproblem.rounding:  # the trapezoid rule has more digits
            loss_change = length * ((here.gradient + there.gradient) @ move) / 2
        gain = -(loss_change + penalty.change(point.coefficients, trial.coefficients))
        if gain > SUFFICIENT_DECREASE * length * promised:
            return trial, there, next_damping
        length /= 2
        next_damping = min(max(5 * next_damping, 3 * damping), 1.0)
    return None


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
