"""Mean delays of jobs picked or weighted by size: `mean(response / size given size < 1)`."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from qspec import formula
from qspec.distributions import Distribution
from qspec.engines import Declined, Undefined
from qspec.engines.closed.disciplines import Delay
from qspec.ir.arithmetic import evaluate
from qspec.ir.expr import Expr, Op, Quantity, numbers, quantities
from qspec.ir.linear import Interval, intervals
from qspec.ir.system import ALWAYS, Measure
from qspec.quadrature import Array, Imprecise, Integrand

SIZE = Quantity("size", 0)


def is_linear_in_delays(expr: Expr) -> bool:
    """Whether its mean for a size follows from the mean delays for that size."""
    if not isinstance(expr, Op):
        return not isinstance(expr, Quantity) or not expr.seen
    free = [all(quantity == SIZE for quantity in quantities(arg)) for arg in expr.args]
    allowed = {"+": True, "-": True, "neg": True, "*": any(free), "/": free[-1]}
    return all(free) or (
        allowed.get(expr.operator, False) and all(map(is_linear_in_delays, expr.args))
    )


def mean(delay: Delay, size: Distribution, measure: Measure) -> tuple[float, float]:
    of = measure.of
    assert of is not None
    within = intervals(measure.given or ALWAYS, SIZE)
    if within is None:
        raise Declined(
            "the formulas here can pick jobs only by thresholds on their size", measure.span
        )
    names = [quantity.name for quantity in quantities(of) if quantity != SIZE]
    is_point = len(within) == 1 and within[0].low == within[0].high
    if is_point:
        _check_possible(size, within[0].low, measure)
        known = {name: delay.at(name, within[0].low) for name in names}
        if None not in known.values():
            return evaluate(of, lambda q: known.get(q.name, within[0].low)), 0.0
    marks = [float(end) for interval in within for end in interval[:2]]
    average = _at(marks[0]) if is_point else _over(size, within, measure)
    is_exact = delay.is_exact or "response" not in names
    waits = {"wait": next(delay.by_size("wait", marks))} if "wait" in names else {}
    last, error = math.inf, 0.0
    for response in delay.by_size("response", marks) if "response" in names else [np.asarray]:
        curves: dict[str, Integrand] = {"size": np.asarray, "response": response, **waits}

        def at(sizes: Array, curves: dict[str, Integrand] = curves) -> Array:
            return np.asarray(evaluate(of, lambda q: curves[q.name](sizes)) + 0 * sizes)

        value = average(at, 1e-10 if is_exact else 1e-7)
        error, last = 0.0 if is_exact else abs(value - last), value
        if error <= 2e-5 * abs(value):
            break
    ends = [end for interval in within for end in interval[:2]]
    condition = (
        "S = #0"
        if is_point
        else r"S \in " + r" \cup ".join(f"(#{2 * i}, #{2 * i + 1})" for i in range(len(within)))
    )
    subject = "T(S)" if of == Quantity("response", 0) else "f(T(S), S)"
    tex = rf"E[{subject} \mid {condition}]" if measure.given else f"E[{subject}]"
    return formula.numeric(value, tex, *ends, delay.statement, size.mean, *numbers(of)), error


def _check_possible(size: Distribution, value: float, measure: Measure) -> None:
    low, high = size.support
    values, chances = size.atoms
    is_atom = np.isclose(values, float(value), rtol=1e-12, atol=0).any()
    if not (is_atom or (low <= value <= high and chances.sum() < 1 - 1e-12)):
        raise Undefined("no job has this size", (measure.given or ALWAYS).span)


def _at(size: float) -> Callable[[Integrand, float], float]:
    return lambda f, tolerance: float(f(np.array([size]))[0])


def _over(
    size: Distribution, within: list[Interval], measure: Measure
) -> Callable[[Integrand, float], float]:
    # `expect` takes low < S <= high, so an end that differs moves to the float below it.
    ranges = [
        (
            np.nextafter(float(low), -1) if has_low else float(low),
            float(high) if has_high or math.isinf(high) else np.nextafter(float(high), -1),
        )
        for low, high, has_low, has_high in within
    ]

    def whole(f: Integrand, tolerance: float) -> float:
        with np.errstate(all="ignore"):
            return sum(
                float(size.expect(f, low, high, tolerance=tolerance)) for low, high in ranges
            )

    chance = whole(np.ones_like, 1e-10)
    if chance == 0:
        raise Undefined("no job has such a size", (measure.given or ALWAYS).span)

    def average(f: Integrand, tolerance: float) -> float:
        # `expect` probes f at the least size just for its shape, where a ratio may have no value.
        least = float(size.support[0])
        is_atom = least in size.atoms[0]
        value = whole(f if is_atom else lambda s: np.where(s > least, f(s), 0), tolerance)
        near = whole(lambda s: np.where((s > 0) & (s < 1e-100 * size.mean), f(s), 0), 1e-3)
        if not abs(near) <= 1e-9 * abs(value):
            raise Imprecise("the smallest jobs make this mean infinite, or too slow to converge")
        return value / chance

    return average
