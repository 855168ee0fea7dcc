"""What `qspec check` finds without solving: faults in the model, and each metric's engine."""

from __future__ import annotations

from dataclasses import dataclass, replace

from qspec.diagnostics import SpecError
from qspec.ir import checks, load
from qspec.ir.scope import Scope
from qspec.study.evaluate import Evaluator, check_machine
from qspec.study.figure import Figure
from qspec.study.loading import Study
from qspec.study.plan import in_run
from qspec.study.results import Results
from qspec.study.settings import Settings
from qspec.study.solve import run_of

# Of a longer sweep, engines are asked about this many runs, evenly spread.
_MOST_RUNS = 60


@dataclass(frozen=True)
class Inspection:
    """In `results`, a figure names its engine but may have no value. `loads` are by station."""

    results: Results
    loads: dict[str, list[float]]


def inspect(study: Study, settings: Settings) -> Inspection:
    model, base, evaluator = study.model, Scope.of(study.model), Evaluator(settings, is_dry=True)
    runs, stride = [], -(-len(study.points) // _MOST_RUNS)
    loads: dict[str, list[float]] = {}
    for n, point in enumerate(study.points):
        scope = base.changed(point.changes)
        system, is_asked = scope.system, n % stride == 0 or n + 1 == len(study.points)
        values = [] if load.endless_route(system) else load.loads(system)
        for station, value in zip(system.stations, values, strict=False):
            loads.setdefault(station.name, []).append(value)
        if is_asked and evaluator.fault(system) is None and not model.goal:
            try:
                check_machine(system, checks.THOROUGH // min(len(study.points), 10))
            except SpecError as error:
                raise SpecError(*(in_run(d, point) for d in error.diagnostics)) from None
        if is_asked or evaluator.fault(system):
            bound = {name: scope.figure(metric.value) for name, metric in model.metrics.items()}
            figures = {name: evaluator.without_simulating(expr)[1] for name, expr in bound.items()}
            if model.goal:
                figures = {name: _as_candidate(figure) for name, figure in figures.items()}
            runs.append(run_of(point, scope, figures))
    return Inspection(Results(tuple(runs), model, settings), loads)


def _as_candidate(figure: Figure) -> Figure:
    """With a goal, the file's own values are only a baseline, and may well be unstable."""
    if not figure.is_out_of_range:
        return figure
    doubts = tuple(replace(cause, severity="warning") for cause in figure.diagnostics)
    return replace(figure, diagnostics=doubts)
