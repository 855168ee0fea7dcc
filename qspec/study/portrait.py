"""A closer look at a few runs, for a report: time by state, the tail, formulas, the cost nearby."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from qspec.ir import units
from qspec.ir.expr import Const, Expr, Op, Quantity, Statistic
from qspec.ir.scope import Scope
from qspec.ir.system import System
from qspec.study.evaluate import Evaluator
from qspec.study.figure import Figure
from qspec.study.goal.axes import Axis
from qspec.study.goal.problem import Problem, Trial
from qspec.study.results import Results, Run
from qspec.study.settings import Settings
from qspec.study.solve import plain
from qspec.study.workers import spread

MOST_PORTRAITS = 6
_TAIL_POINTS = 48
_TAIL_END = 1e-4
# The tails at which a simulation's quantiles are taken.
_TAILS = (0.99, 0.9, 0.75, 0.6, 0.45, *np.geomspace(0.3, 1e-3, 18).tolist())
_PROFILE_POINTS = 25
_PROFILE_ARRIVALS = 300_000


@dataclass(frozen=True)
class TailCurve:
    """P(response > x). From a simulation, each x has a half-width."""

    xs: list[float]
    tails: list[float]
    half_widths: list[float]
    engine: str
    kind: str


@dataclass(frozen=True)
class Profile:
    """The objective as one param varies and the others stay at their best."""

    name: str
    values: list[object]
    trials: list[Trial]


@dataclass(frozen=True)
class Portrait:
    """`shares` holds, for each station and state, the share of its time that a server is there."""

    run: Run
    system: System
    shares: list[list[Figure]]
    tail: TailCurve | None
    profiles: list[Profile] = field(default_factory=list)


def featured(results: Results) -> list[Run]:
    """Of each scenario, the run nearest to the file's own values that has figures."""
    base = Scope.of(results.model)
    groups: dict[str | None, list[Run]] = {}
    for run in results:
        if any(figure.value is not None for figure in run.metrics.values()):
            groups.setdefault(run.scenario, []).append(run)

    def distance(run: Run) -> float:
        pairs = [(run.params[name], plain(base.values[name])) for name in run.point.swept]
        return sum(_apart(*pair) for pair in pairs)

    return [min(runs, key=distance) for runs in groups.values()][:MOST_PORTRAITS]


def _apart(a: object, b: object) -> float:
    if a == b:
        return 0.0
    if isinstance(a, float | int) and isinstance(b, float | int) and math.isfinite(a - b):
        return abs(a - b) / (abs(a) + abs(b))
    return 1.0


def portray(results: Results, run: Run) -> Portrait:
    scope = Scope.of(results.model).changed(run.point.changes)
    # A picture needs less precision than a figure, and is not worth a whole budget.
    settings = results.settings
    quick = replace(
        settings,
        precision=max(settings.precision, 0.03),
        budget=min(settings.budget or 30_000_000, 30_000_000),
    )
    evaluator, system = Evaluator(quick), scope.system
    wanted: dict[str, Expr] = {
        f"{i} {j}": Op(
            "/", (Statistic("mean", Quantity("count", i, j)), Const(float(station.servers)))
        )
        for i, station in enumerate(system.stations)
        for j in range(len(station.states))
    }
    tail = _exact_tail(scope, evaluator)
    if tail is None and settings.engine in ("auto", "sim"):
        wanted |= {str(p): _quantile(1 - p) for p in _TAILS}
    figures = evaluator.figures({name: scope.figure(expr) for name, expr in wanted.items()})
    shares = [
        [figures[f"{i} {j}"] for j in range(len(s.states))] for i, s in enumerate(system.stations)
    ]
    profiles = _profiles(results, run, settings) if run.optimum and run.optimum.feasible else []
    return Portrait(run, system, shares, tail or _estimated_tail(figures), profiles)


def _quantile(p: float) -> Expr:
    return Statistic("quantile", Quantity("response"), argument=Const(p))


def _exact_tail(scope: Scope, evaluator: Evaluator) -> TailCurve | None:
    def exactly(expr: Expr) -> Figure:
        return evaluator.without_simulating(scope.figure(expr))[1]

    end = exactly(_quantile(1 - _TAIL_END))
    if not end.value or math.isinf(end.value):
        return None
    middle = exactly(_quantile(0.5)).value or 0.0
    xs = np.linspace(0, 1.02 * end.value, _TAIL_POINTS)
    # A long tail is drawn on a log scale, and needs points near its start as well.
    near = (
        np.geomspace(middle / 10, end.value, _TAIL_POINTS // 2)
        if 0 < 30 * middle < end.value
        else []
    )
    time, points = scope.dimension(units.TIME), {}
    for x in sorted({*xs.tolist(), *map(float, near)}):
        above = Op(">", (Quantity("response"), Const(x, dimension=time)))
        if (value := exactly(Statistic("prob", above)).value) is not None:
            points[x] = value
    if len(points) < _TAIL_POINTS // 2:
        return None
    return TailCurve(
        list(points), list(points.values()), [0.0] * len(points), end.engine or "", end.kind or ""
    )


def _estimated_tail(figures: Mapping[str, Figure]) -> TailCurve | None:
    found = {
        p: f
        for p in _TAILS
        if (f := figures.get(str(p))) and f.value is not None and math.isfinite(f.value)
    }
    if len(found) < len(_TAILS) // 2:
        return None
    xs, widths = (
        [f.value or 0.0 for f in found.values()],
        [f.half_width or 0.0 for f in found.values()],
    )
    last = list(found.values())[-1]
    return TailCurve(xs, list(found), widths, last.engine or "", last.kind or "")


def _profiles(results: Results, run: Run, settings: Settings) -> list[Profile]:
    assert run.optimum is not None
    count = _PROFILE_POINTS
    if run.optimum.is_simulated:
        settings, count = (
            replace(settings, arrivals=settings.arrivals or _PROFILE_ARRIVALS),
            count // 2,
        )
    problem = Problem.of(results.model, run.point, settings)
    best = [axis.position_of(problem.own.values[axis.name]) or 0.0 for axis in problem.axes]
    profiles = []
    for i, axis in enumerate(problem.axes):
        if axis.size > 1:
            xs = _around(axis, best[i], count)
            trials = spread(problem, [(*best[:i], x, *best[i + 1 :]) for x in xs], settings)
            profiles.append(Profile(axis.name, [plain(axis.const(x)) for x in xs], trials))
    return profiles


def _around(axis: Axis, best: float, count: int) -> Sequence[float]:
    if axis.values:
        first = max(0, min(int(best) - count // 2, len(axis.values) - count))
        return [float(i) for i in range(first, min(first + count, len(axis.values)))]
    if not axis.low < best < axis.high:
        return axis.grid(count)
    top = min(axis.high, axis.low + 4 * (best - axis.low))
    top = axis.high if axis.high - axis.low < 8 * (best - axis.low) else top
    return sorted({best, *np.linspace(axis.low, top, count).tolist()})


def derivations(results: Results, run: Run) -> dict[str, float]:
    """Each metric that closed forms give, as a `formula.Term`."""
    scope = Scope.of(results.model, is_traced=True).changed(run.point.changes)
    evaluator, found = Evaluator(replace(results.settings, engine="closed")), {}
    for name, metric in results.model.metrics.items():
        if run.metrics[name].engine == "closed":
            value = evaluator.without_simulating(scope.figure(metric.value))[1].value
            found |= {name: value} if value is not None else {}
    return found
