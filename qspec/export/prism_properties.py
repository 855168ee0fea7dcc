"""A spec's metrics as PRISM properties, with the reward structures that they read."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from qspec.engines import Declined
from qspec.engines.ctmc.expressions import both, names, op
from qspec.engines.ctmc.labels import count
from qspec.engines.ctmc.plan import plan
from qspec.engines.ctmc.statistics import subject
from qspec.export.ctmc_states import Names
from qspec.export.prism_terms import KEYWORDS, Terms, identifier, number
from qspec.ir import load
from qspec.ir.expr import Alias, Const, Expr, Op, Quantity, is_condition
from qspec.ir.system import Measure, Measured, System, is_single

# A long-run mean of an expression, or a rate of the events that a function counts in a label.
Reward: TypeAlias = Expr | Callable[[int], int]


class Ratio(NamedTuple):
    above: Reward
    below: Reward | float = 1.0


class Properties:
    """Each metric is one property if it can be, and otherwise arithmetic over several."""

    def __init__(self, system: System, terms: Terms, actions: dict[str, int]) -> None:
        self.system, self.terms, self.actions = system, terms, actions
        self.units = terms.chain.network.units
        self.lines: list[str] = []
        self.rewards: dict[str, list[str]] = {}
        self._names = Names(*KEYWORDS)

    def add(self, metric: str, expr: Expr) -> None:
        """A metric that has no property gets a comment that says why."""
        parts: list[tuple[str, Reward, float]] = []
        name, before = self._names(identifier(metric)), dict(self.rewards)
        try:
            whole = self._arithmetic(expr, name, parts)
            if len(parts) == 1 and whole == parts[0][0]:
                lines = [self._property(name, *parts[0][1:])]
            else:
                lines = [f"// {name} = {whole}", *(self._property(*part) for part in parts)]
        except Declined as declined:
            lines, self.rewards = [f"// {name} has no property: {declined}"], before
        self.lines += [*lines, ""]

    def _arithmetic(self, expr: Expr, name: str, parts: list[tuple[str, Reward, float]]) -> str:
        def part(reward: Reward, divisor: float = 1.0) -> str:
            parts.append((self._names(f"{name}_{len(parts) + 1}"), reward, divisor))
            return parts[-1][0]

        if isinstance(expr, Alias):
            return self._arithmetic(expr.inner, name, parts)
        if isinstance(expr, Const):
            assert isinstance(expr.value, float | int)
            return number(expr.value)
        if isinstance(expr, Op):
            if expr.operator == "/" and isinstance(divisor := expr.args[1], Const):
                # The standard metrics give a state's share as its count over the servers.
                text = self._arithmetic(expr.args[0], name, parts)
                by = divisor.value if isinstance(divisor.value, float) else 0.0
                if parts and text == parts[-1][0] and 0 < by < math.inf:
                    parts[-1] = *parts[-1][:2], parts[-1][2] * by
                    return text
                return f"({text} / {self._arithmetic(divisor, name, parts)})"
            args = [self._arithmetic(arg, name, parts) for arg in expr.args]
            if expr.operator.isalpha() and expr.operator not in ("and", "or"):
                return f"{expr.operator.replace('neg', '-')}({', '.join(args)})"
            return f"({args[0]} {expr.operator} {args[1]})"
        assert isinstance(expr, Measured)
        if expr.system != self.system:
            raise Declined("`at` asks about another model")
        measure = expr.measure
        if measure.statistic == "var" and measure.over == "time":
            moments = (
                Measured(self.system, Measure("moment", "time", measure.of, measure.given, n))
                for n in (2.0, 1.0)
            )
            second, first = (self._arithmetic(moment, name, parts) for moment in moments)
            return f"({second} - {first}^2)"
        above, below = self._ratio(measure)
        return (
            part(above, below) if isinstance(below, float) else f"({part(above)} / {part(below)})"
        )

    def _ratio(self, measure: Measure) -> Ratio:
        at = measure.station
        stations = self.units.stations if at is None else [self.units.stations[at]]
        done = _counting(self.units.left if at is None else stations[0].completed)
        if measure.statistic == "throughput":
            return Ratio(done)
        if measure.rule is not None:
            return Ratio(_counting(*stations[0].firing(*measure.rule)))
        if measure.over == "time" and measure.statistic != "quantile":
            if measure.given is None:
                return Ratio(subject(measure))
            joint = both if measure.statistic == "prob" else lambda a, b: op("*", a, b)
            return Ratio(joint(measure.given, subject(measure)), measure.given)
        planned = plan(self.system, measure)
        is_lossless = not any(station.loses_jobs for station in self.system.stations)
        coming = float(sum(load.entering(self.system)))
        if planned.approach == "little" and measure.over == "completions" and not planned.remembers:
            present = Quantity("jobs" if names(measure.of) == {"response"} else "unstarted", at)
            flow = coming if at is None else float(load.least_flows(self.system)[at])
            return Ratio(present, flow if is_lossless and flow else done)
        is_share = measure.statistic in ("prob", "mean") and measure.given is None and coming
        if (
            is_share
            and (at is None or not self.system.is_network)
            and isinstance(measure.of, Quantity)
        ):
            if measure.of.name == "abandoned":
                return Ratio(_counting(*(units.abandoned for units in stations)), coming)
            if measure.of.name == "blocked" and all(
                is_single(s.batch) for s in self.system.streams
            ):
                sent = _counting(*(unit for u in stations for unit in (u.routed, *u.offered)))
                joined = _counting(*(units.joined for units in stations))
                return Ratio(lambda label: sent(label) - joined(label), coming)
        raise Declined("it is no long-run mean of a reward")

    def _property(self, name: str, reward: Reward, divisor: float) -> str:
        over = f"/{float(divisor)!r}" * (divisor != 1)
        if not isinstance(reward, Expr):
            earning = {action: reward(label) for action, label in self.actions.items()}
            items = [f"[{action}] true : {n}{over};" for action, n in earning.items() if n]
        elif is_condition(reward) and not over:
            return f'"{name}": S=? [ {self.terms.text(reward, True)} ];'
        else:
            items = [f"true : {self.terms.text(reward)}{over};"]
        self.rewards[name] = items or ["true : 0;"]
        return f'"{name}": R{{"{name}"}}=? [ S ];'


def _counting(*units: int) -> Callable[[int], int]:
    return lambda label: sum(count(label, unit) for unit in units)
