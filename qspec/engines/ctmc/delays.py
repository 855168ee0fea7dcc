"""Statistics of expressions in a job's wait, response or size, or in a busy period."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qspec.engines import Declined
from qspec.engines.ctmc.expressions import both, conjuncts, names, op, polynomial
from qspec.engines.ctmc.passage import Passage
from qspec.engines.ctmc.plan import DURATIONS, durations, replaced
from qspec.engines.ctmc.statistics import ONE
from qspec.ir.arithmetic import bounds, evaluate
from qspec.ir.expr import COMPARISONS, Const, Expr, Op, Quantity, walk
from qspec.quadrature import Array, integrate

_SPLITS, _DOUBLINGS = 3_000, 400
_ROUNDING = 1e-13


class Group(NamedTuple):
    """The jobs that saw the same. The first law has their weight; a second is independent."""

    seen: dict[Expr, Expr]
    laws: dict[str, Passage]


class Delays:
    def __init__(self, groups: list[Group]) -> None:
        self.groups = groups
        self._integrated = 0.0

    @property
    def error(self) -> float:
        """Relative."""
        errors = [law.error for group in self.groups for law in group.laws.values()]
        return self._integrated + max(errors, default=0.0)

    def total(self, of: Expr, given: Expr | None) -> float:
        return math.fsum(
            self._joint(replaced(of, seen), given and replaced(given, seen), laws)
            for seen, laws in self.groups
        )

    def _joint(self, of: Expr, given: Expr | None, laws: dict[str, Passage]) -> float:
        first, *others = laws
        if not others:
            return self._single(of, given, laws[first])
        conditions: dict[str, Expr] = {}
        for part in conjuncts(given):
            (name,) = durations(part) or (first,)
            conditions[name] = both(conditions.get(name), part)
        terms = [(1.0, dict.fromkeys(durations(of) or (first,), of))]
        if len(durations(of)) > 1:
            if (expanded := polynomial(of, DURATIONS)) is None:
                raise Declined("the chain gives only moments of what mixes a job's wait and size")
            terms = [
                (c, {n: op("^", Quantity(n), float(k)) for n, k in zip(DURATIONS, ks, strict=True)})
                for ks, c in expanded.items()
            ]
        return math.fsum(
            coefficient
            * math.prod(self._single(factors.get(n, ONE), conditions.get(n), laws[n]) for n in laws)
            for coefficient, factors in terms
        ) / math.prod(laws[name].mass for name in others)

    def _single(self, of: Expr, given: Expr | None, law: Passage) -> float:
        edges = [0.0, *_jumps(given), math.inf]
        pieces = [(a, b) for a, b in pairwise(edges) if _at(given, _inside(a, b))]
        at_zero = law.atom * _at(of, 0.0) if law.atom and _at(given, 0.0) else 0.0
        if not pieces or not law.moment(1):
            return at_zero
        terms = _coefficients(of)
        if len(pieces) == len(edges) - 1:
            if terms is not None:
                spread = [c * (law.moment(n) if n else law.spread) for n, c in terms.items() if c]
                return at_zero + math.fsum(spread)
            if (s := _decay_rate(of)) is not None:
                return at_zero + law.laplace(s)
        if terms is not None and terms.keys() == {0}:
            return at_zero + terms[0] * math.fsum(_between(law, a, b) for a, b in pieces)
        return at_zero + math.fsum(self._integral(of, law, a, b) for a, b in pieces)

    def _integral(self, of: Expr, law: Passage, low: float, high: float) -> float:
        def integrand(times: Array) -> Array:
            density = law.at(times)[2]
            with np.errstate(all="ignore"):
                return np.where(density > 0, density * evaluate(of, lambda _: times), 0.0)

        self._integrated = 1e-8
        total, end = 0.0, min(high, low + 8 * law.scale)
        quick = low + np.geomspace(1 / law.pace, 8 * law.scale + 1 / law.pace, 12)
        marks = [*quick, *_jumps(of)]
        while True:
            part = float(
                integrate(integrand, [low, end, *(t for t in marks if low < t < end)], 1e-9)
            )
            total, left = total + part, _between(law, end, high)
            # What is left must be negligible at the value reached, and at one much further out.
            reached = max(abs(_at(of, t)) for t in (end, min(high, 1.5 * end)))
            if end >= high or left * reached <= 1e-11 * abs(total):
                return total
            if not left:
                raise Declined("its integral does not settle, and may be infinite")
            low, end = end, min(high, 1.5 * end)

    def quantile(self, of: Expr, given: Expr | None, p: float, mass: float) -> float:
        def surplus(x: float) -> float:
            """Not negative from the quantile on. It is taken from the nearer end."""
            if p <= 0.5:
                return self.total(ONE, both(given, op("<=", of, x))) / (p * mass) - 1 + _ROUNDING
            above = self.total(ONE, both(given, op(">", of, x))) / ((1 - p) * mass)
            return _ROUNDING - math.log(max(above, 1e-300))

        pairs = [(replaced(of, seen), law) for seen, laws in self.groups for law in laws.values()]
        # The values that may have a probability of their own, and one that is usual.
        marks = {_at(expr, t) for expr, _ in pairs for t in (0.0, math.inf)}
        constants = [node.value for node in walk(of) if isinstance(node, Const)]
        marks = {x for x in (*marks, *constants) if isinstance(x, float) and math.isfinite(x)}
        usual = [_at(expr, law.moment(1) / law.spread) for expr, law in pairs if law.spread]
        usual = [x for x in usual if math.isfinite(x)] or [0.0]
        step = max(map(abs, usual)) or 1.0
        return _least(surplus, sorted(marks), min(usual), step)


def _least(surplus: Callable[[float], float], marks: list[float], x: float, step: float) -> float:
    """The least x at which a rising function is not negative. It may jump at the marks."""
    from scipy.optimize import brentq

    low, high = -math.inf, math.inf
    for _ in range(_DOUBLINGS):
        low, high = (low, x) if surplus(x) >= 0 else (x, high)
        if math.isfinite(high - low):
            break
        x, step = (low + step if high == math.inf else high - step), 1.5 * step
    else:
        raise Declined("this quantile is too far out to find")
    for mark in marks:
        if low < mark <= high:
            if surplus(mark) < 0:
                low = mark
            elif surplus(high := mark - max(abs(mark) * _ROUNDING, 1e-290)) < 0:
                return mark
    return float(brentq(surplus, low, high, xtol=1e-300, rtol=1e-12, maxiter=2000))


def _at(expr: Expr | None, time: float) -> float:
    return 1.0 if expr is None else float(evaluate(expr, lambda _: time))


def _inside(low: float, high: float) -> float:
    return (low + high) / 2 if high < math.inf else 2 * low + 1


def _between(law: Passage, low: float, high: float) -> float:
    """The weight of the times strictly between."""
    if low >= high:
        return 0.0
    by, after, _ = law.at(np.array([low, high if high < math.inf else low]))
    if high == math.inf:
        return float(after[0])
    return max(0.0, float(after[0] - after[1] if after[0] < by[1] else by[1] - by[0]))


def _coefficients(expr: Expr) -> dict[int, float] | None:
    terms = polynomial(expr, DURATIONS)
    return None if terms is None else {sum(powers): c for powers, c in terms.items()}


def _decay_rate(expr: Expr) -> float | None:
    """s, if the expression is exp(-s t)."""
    if isinstance(expr, Op) and expr.operator == "exp":
        terms = _coefficients(expr.args[0]) or {}
        if terms.keys() == {1} and terms[1] <= 0:
            return -terms[1]
    return None


def _jumps(expr: Expr | None) -> list[float]:
    """The times above 0 at which a comparison in it may change."""
    found: set[float] = set()
    for test in walk(expr):
        if isinstance(test, Op) and test.operator in COMPARISONS and names(test):
            terms = _coefficients(op("-", *test.args))
            if terms is None or max(terms) > 1:
                found.update(_changes(test))
            elif terms.get(1):
                found.add(-terms.get(0, 0.0) / terms[1])
    return sorted(time for time in found if 0 < time < math.inf)


def _changes(test: Expr) -> list[float]:
    """Halves the times until the test is constant over each part, or the part is a point."""
    pending, found = [(1e-100, 1e100)], list[float]()
    for _ in range(_SPLITS):
        if not pending:
            return found
        part = low, high = pending.pop()
        if len(set(bounds(test, lambda _, part=part: part))) > 1:  # type: ignore[misc]
            middle = math.sqrt(low * high)
            if high - low > _ROUNDING * high:
                pending += [(low, middle), (middle, high)]
            else:
                found.append(middle)
    raise Declined("the chain cannot tell for which times this holds", test.span)
