"""A global search: a survey of all the ranges, then descents from its most promising points.

Effort is counted in candidates and never in seconds, so that a result repeats.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from qspec.diagnostics import SpecError
from qspec.ir.expr import Const
from qspec.quadrature import Array
from qspec.study.evaluate import Evaluator
from qspec.study.goal.axes import Axis
from qspec.study.goal.lines import Lines, best
from qspec.study.goal.problem import Position, Problem, Trial


class Effort(NamedTuple):
    survey: int  # candidates in all
    line: int  # points on one continuous range
    starts: int
    resolution: float
    arrivals: int | None = None


LONGEST_ROUND = 3_000_000
_ALGEBRAIC = Effort(2500, 25, 16, 1e-10)
_NUMERICAL = Effort(400, 17, 8, 1e-8)
# Each round of simulation is longer, and is spent on the best of the round before.
_SIMULATED = (
    Effort(90, 9, 5, 0.25, 100_000),
    Effort(0, 0, 2, 0.08, 600_000),
    Effort(0, 0, 1, 0.03, LONGEST_ROUND),
)
_ROUNDS = 30


class Found(NamedTuple):
    winner: Trial
    # Every trial, the most precise round last; and the best that differs in a listed param.
    rounds: list[list[Trial]]
    rival: Trial | None
    is_simulated: bool
    is_exhaustive: bool


def search(problem: Problem, advance: Callable[[float], None]) -> Found:
    efforts = _efforts(problem)
    is_simulated = efforts[0].arrivals is not None
    rounds: list[list[Trial]] = []
    leaders: list[Trial] = []
    is_exhaustive = math.prod(axis.size for axis in problem.axes) <= efforts[0].survey
    for effort in efforts:
        lines = Lines(_stage(problem, effort, is_last=effort is efforts[-1]), effort.resolution)
        if is_exhaustive and not is_simulated:
            leaders = _leaders(_survey(lines, effort), problem.axes, effort.starts)
        else:
            leaders = _round(lines, effort, leaders)
        rounds.append(list(lines.trials.values()))
        advance(len(rounds) / len(efforts))
    winner = (
        _simplest(lines, leaders[0])
        if leaders
        else min(rounds[0], key=lambda trial: trial.failure == "faulty")
    )
    rounds[-1] = list(lines.trials.values())
    others = (t for t in leaders if _listed(t, problem.axes) != _listed(winner, problem.axes))
    rival = next((trial for trial in others if trial.is_feasible), None)
    return Found(winner, rounds, rival, is_simulated, is_exhaustive)


def _stage(problem: Problem, effort: Effort, is_last: bool) -> Problem:
    """With one seed and one length, every candidate of a round meets the same random numbers."""
    if effort.arrivals is None:
        return problem
    settings = problem.settings
    longest = settings.arrivals or LONGEST_ROUND * min(25, (0.01 / settings.precision) ** 2)
    arrivals = round(max(min(20_000, longest), longest * effort.arrivals / LONGEST_ROUND))
    return replace(problem, settings=replace(settings, arrivals=arrivals), caution=float(is_last))


def _round(lines: Lines, effort: Effort, leaders: Sequence[Trial]) -> list[Trial]:
    """From a survey, or from the leaders of the round before, to this round's leaders."""
    axes = lines.axes
    if effort.survey:
        # On a single line, the first descent visits every basin.
        starts = _leaders(_survey(lines, effort), axes, effort.starts if axes[1:] else 1)
    else:
        starts = lines.many(trial.position for trial in leaders[: 2 * effort.starts + 1])
    ranked = _leaders([_settled(lines, trial) for trial in starts], axes, len(starts))
    for trial in ranked[: max(1, effort.starts // 4)]:
        _descend(lines, trial, effort.line)
    return _leaders(list(lines.trials.values()), axes, 12)


def _efforts(problem: Problem) -> Sequence[Effort]:
    """By the slowest engine that a few candidates would need."""
    dry, efforts = Evaluator(problem.settings, is_dry=True), [_ALGEBRAIC]
    for position in _scattered(problem.axes, 12):
        try:
            needs = problem.needs(problem.scope(position)).values()
            figures = [dry.without_simulating(expr)[1] for expr in needs]
        except SpecError:
            continue
        if any(figure.engine == "sim" for figure in figures):
            return _SIMULATED
        if any(figure.engine == "ctmc" or figure.error for figure in figures):
            efforts = [_NUMERICAL]
    return efforts


def _scattered(axes: Sequence[Axis], count: int) -> Iterator[Position]:
    """Evenly spread, by the additive recurrence on the generalised golden ratio."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (len(axes) + 1))
    grids = [axis.grid(33) for axis in axes]
    for n in range(count):
        shares = ((0.5 + n / ratio ** (i + 1)) % 1 for i in range(len(axes)))
        yield tuple(grid[int(share * len(grid))] for grid, share in zip(grids, shares, strict=True))


def _survey(lines: Lines, effort: Effort) -> list[Trial]:
    axes, problem = lines.axes, lines.problem
    counts = [int(min(axis.size, effort.survey if axis.values else effort.line)) for axis in axes]
    # The longest axis gives way first, but a continuous one keeps enough points to show its shape.
    least = [
        min(count, 3 if axis.values else (effort.line + 3) // 3)
        for axis, count in zip(axes, counts, strict=True)
    ]
    while math.prod(counts) > effort.survey and counts != least:
        i = max(range(len(axes)), key=lambda i: counts[i] * (counts[i] > least[i]))
        counts[i] -= 1 + counts[i] // 50
    if math.prod(counts) <= 2 * effort.survey:
        positions = list(product(*(axis.grid(n) for axis, n in zip(axes, counts, strict=True))))
    else:
        positions = list(_scattered(axes, effort.survey))
    own = [axis.position_of(problem.own.values[axis.name]) for axis in axes]
    positions += [tuple(x for x in own if x is not None)] * (None not in own)
    if not isinstance(problem.own.bind(problem.goal.objective), Const) or _continuous(axes):
        trials = lines.many(positions)
        if all(trial.failure for trial in trials):
            trials += lines.many(_scattered(axes, effort.survey))
        return trials
    # Where the objective is a plain sum of params, nothing dearer than a feasible point matters.
    for position in sorted(positions, key=lambda position: _known_cost(problem, position)):
        if lines.many([position])[0].is_feasible:
            break
    return list(lines.trials.values())


def _known_cost(problem: Problem, position: Position) -> float:
    try:
        cost = problem.scope(position).constant(problem.goal.objective).value
    except SpecError:
        return math.inf
    assert isinstance(cost, float | bool)
    return -cost if problem.goal.maximize else cost


def _continuous(axes: Sequence[Axis]) -> list[int]:
    return [i for i, axis in enumerate(axes) if math.isinf(axis.size)]


def _listed(trial: Trial, axes: Sequence[Axis]) -> Position:
    return tuple(x for x, axis in zip(trial.position, axes, strict=True) if axis.values)


def _leaders(trials: Sequence[Trial], axes: Sequence[Axis], count: int) -> list[Trial]:
    """The best trials that lie far apart or differ in a listed param, and in their result."""
    grids = [(i, np.array(axes[i].grid(7))) for i in _continuous(axes)]
    is_one_line = len(grids) == 1 and len(axes) > 1
    kept: dict[object, Trial] = {}
    last = None
    for trial in sorted((t for t in trials if not t.failure), key=lambda t: t.rank):
        region = (
            [] if is_one_line else [int(np.searchsorted(g, trial.position[i])) for i, g in grids]
        )
        if last is None or last.beats(trial):
            kept.setdefault((_listed(trial, axes), *region), trial)
        last = trial
        if len(kept) == count:
            break
    return list(kept.values())


def _settled(lines: Lines, trial: Trial) -> Trial:
    """The nearest low point, with the listed params held."""
    free = _continuous(lines.axes)
    for i in free:
        trial = lines.along(trial, i)
    return _jointly(lines, trial, free) if len(free) > 1 and lines.is_smooth else trial


def _descend(lines: Lines, trial: Trial, count: int) -> None:
    axes, free = lines.axes, _continuous(lines.axes)
    for _ in range(_ROUNDS):
        before = trial
        for i, axis in enumerate(axes):
            trial = (
                lines.across(trial, i, count * (2 if axis.values else 1))
                if count
                else lines.along(trial, i)
            )
        if len(free) > 1 and lines.is_smooth:
            trial = _jointly(lines, trial, free)
        # On the edge of a constraint, one param can improve only if another gives way.
        for i, direction in product(range(len(axes)), (1, -1)):
            is_stepped = axes[i].values or not lines.is_smooth
            size = 0 if axes[i].values else 4 * lines.resolution
            while (
                is_stepped and (x := axes[i].step(trial.position[i], direction, size)) is not None
            ):
                others = [j for j in free or range(len(axes)) if j != i]
                moved = lines.moved(trial, i, x)
                step = (
                    _settled(lines, moved)
                    if axes[i].values and free
                    else best([moved, *(lines.along(moved, j) for j in others)])
                )
                if not _is_better(step, trial, lines):
                    break
                trial = step
        if len(axes) == 1 or not _is_better(trial, before, lines):
            break


def _is_better(trial: Trial, than: Trial, lines: Lines) -> bool:
    (kind, value), (other_kind, other) = trial.rank, than.rank
    margin = (
        1e-11 * abs(value) if lines.is_smooth else 0.1 * min(trial.noise, than.noise) * (kind == 0)
    )
    return kind < other_kind or (kind == other_kind and value + margin < other)


def _jointly(lines: Lines, start: Trial, free: Sequence[int]) -> Trial:
    """Sequential quadratic programming over the continuous params that are finite."""
    from scipy.optimize import minimize

    axes = {i: lines.axes[i] for i in free if math.isfinite(start.position[i])}
    if len(axes) < 2 or start.failure or math.isinf(start.cost):
        return start
    scales = np.array([max(start.position[i] - a.low, 10 * a.near) for i, a in axes.items()])
    lows, highs = np.array([(a.low, a.high) for a in axes.values()]).T
    tried = [start]

    def at(u: Array) -> Trial:
        moved = dict(zip(axes, np.clip(lows + u * scales, lows, highs).tolist(), strict=True))
        tried.extend(lines.many([tuple(moved.get(i, x) for i, x in enumerate(start.position))]))
        return tried[-1]

    def slacks(u: Array) -> list[float]:
        return [-min(1e3, x) for x in at(u).slacks or [1e3] * len(start.slacks)]

    size = abs(start.cost) or 1.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        last = minimize(
            lambda u: min(1e3, at(u).cost / size),
            (np.array([start.position[i] for i in axes]) - lows) / scales,
            method="SLSQP",
            jac="3-point",
            bounds=[(0, top) for top in (highs - lows) / scales],
            constraints=[{"type": "ineq", "fun": slacks}] * bool(start.slacks),
            options={"ftol": 1e-14, "maxiter": 60, "finite_diff_rel_step": 1e-5},
        )
    # It may end just outside a constraint, from where a line leads back in.
    end = at(last.x) if np.isfinite(last.x).all() else start
    return best([*tried, *(lines.along(end, i) for i in axes if not end.is_feasible)])


def _simplest(lines: Lines, trial: Trial) -> Trial:
    """Of candidates that are as good, the one at the ends of ranges: a timer of 0 or `inf`."""
    if not trial.is_feasible:
        return trial
    limit = trial.cost + (max(1e-11 * abs(trial.cost), trial.noise) if lines.is_smooth else 0)
    limit = limit if math.isfinite(trial.cost) else trial.cost
    # The continuous params go first: a threshold so high that it is never met is no answer.
    for i in sorted(range(len(lines.axes)), key=lambda i: bool(lines.axes[i].values)):
        axis = lines.axes[i]
        own = axis.position_of(lines.problem.own.values[axis.name])
        preferred = [own] * (
            own is not None and (bool(axis.values) or own in (axis.low, axis.high))
        )
        for x in [*preferred, axis.low, axis.high]:
            moved = trial if x is None else lines.moved(trial, i, x)
            if moved.is_feasible and moved.cost <= limit:
                trial = moved
                break
    return trial
