"""From a measure to the formula, law or table of an `Analysis` that gives it."""

from __future__ import annotations

import math
from dataclasses import replace

from qspec import formula
from qspec.engines import Answer, Declined, Method
from qspec.engines.closed import by_size, occupancy
from qspec.engines.closed.analysis import Analysis
from qspec.engines.closed.law import Law, Part, Path
from qspec.engines.closed.tails import Tails
from qspec.ir.expr import Const, Expr, Op, Quantity, is_condition, numbers, quantities, rewrite
from qspec.ir.linear import Linear, intervals, linear
from qspec.ir.system import Measure

# A value, and a bound on its numerical error.
Found = tuple[float, float]
_DELAYED = {"response", "wait", "jobs", "queue", "busy_period"}


def answer(analysis: Analysis, measure: Measure, may_approximate: bool) -> Answer:
    read = {quantity.name for quantity in quantities(measure.of, measure.given)}
    approximation = analysis.approximation if read & _DELAYED else ""
    if approximation and not may_approximate:
        raise Declined(*analysis.approximated_at)
    if measure.rule is not None:
        found = analysis.rule_rate(*measure.rule), 0.0
    elif measure.of is None:
        found = analysis.throughput(), 0.0
    else:
        is_mean = measure.statistic == "prob" or (
            measure.statistic == "moment" and measure.argument == 1
        )
        measure = replace(measure, statistic="mean") if is_mean else measure
        by = {"time": _over_time, "periods": _per_period}.get(measure.over, _per_job)
        found = by(analysis, measure)
    return Answer(found[0], Method("closed", analysis.summary), float(found[1]), approximation)


def _over_time(analysis: Analysis, measure: Measure) -> Found:
    assert measure.of is not None
    form = None if measure.given else linear(measure.of)
    if form is not None and measure.statistic == "mean":
        value = form.at(lambda quantity: _time_mean(analysis, quantity))
        is_delayed = any(quantity.name in ("jobs", "queue") for quantity in form.weights)
        error = (
            analysis.delay().error * analysis.mean_jobs()
            if is_delayed and analysis.throughput()
            else 0
        )
        return value, error if math.isfinite(error) else 0.0
    if (few := occupancy.by_partition(analysis, measure)) is not None:
        return few, 0.0
    if (
        isinstance(measure.of, Quantity)
        and measure.of.name in ("jobs", "queue")
        and not measure.given
    ):
        counted = analysis.jobs_law(measure.of.name)
        if counted and (by_law := _of_arrivals_during(*counted, measure)) is not None:
            return by_law, 0.0
    value, error = occupancy.by_table(analysis, measure)
    tex = r"\sum_{\text{states}} \sum_{n \ge 0} f(\text{state}, n)\,\pi(\text{state}, n)"
    inputs = *numbers(measure.of, measure.given), measure.argument, analysis.distribution
    return formula.numeric(value, tex, *inputs), error


def _time_mean(analysis: Analysis, quantity: Quantity) -> float:
    if quantity.state is not None:
        return analysis.mean_count(quantity.state)
    if quantity.name == "power":
        states = enumerate(analysis.station.states)
        draws = [(i, s.power) for i, s in states if s.power != 0 or formula.is_traced(s.power)]
        return formula.total(power * analysis.mean_count(i) for i, power in draws)
    return analysis.mean_jobs() if quantity.name == "jobs" else analysis.mean_queue()


def _of_arrivals_during(time: Law, rate: float, measure: Measure) -> float | None:
    """The distributional form of Little's law."""
    argument = measure.argument
    match measure.statistic:
        case "pgf":
            return time.laplace(rate * (1 - argument))
        case "laplace":
            return time.laplace(-rate * formula.expm1(-argument))
        case "var":
            return rate**2 * time.variance + rate * time.moments(1)[1]
        case "moment" if argument == formula.floor(argument):
            order = _order(argument)
            stirling = [1]
            for _ in range(order):
                stirling = [
                    i * a + b
                    for i, (a, b) in enumerate(zip([*stirling, 0], [0, *stirling], strict=True))
                ]
            moments = enumerate(time.moments(order))
            return formula.total(formula.times(stirling[i] * rate**i, m) for i, m in moments)
    return None


def _order(argument: float) -> int:
    """As a whole number. A formula holds for that one order only, which the comparison records."""
    order = int(argument)
    if argument != order:
        raise Declined("the formulas here give only moments of whole order")
    return order


def _per_period(analysis: Analysis, measure: Measure) -> Found:
    assert measure.of is not None
    form = None if measure.given else linear(measure.of)
    if form is not None and measure.statistic == "mean":
        return form.at(lambda _: analysis.busy_period(1)), 0.0
    if isinstance(measure.of, Quantity) and not measure.given:
        if measure.statistic == "var":
            return analysis.busy_period(2) - formula.times(1.0, analysis.busy_period(1) ** 2), 0.0
        if measure.statistic == "moment":
            return analysis.busy_period(_order(measure.argument)), 0.0
    return analysis.busy_period(-1), 0.0


def _per_job(analysis: Analysis, measure: Measure) -> Found:
    assert measure.of is not None
    read = quantities(measure.of, measure.given)
    sees_time = analysis.arrivals_see_time
    if measure.over == "arrivals":
        if not sees_time and any(quantity.seen for quantity in read):
            raise Declined("arrivals that are not Poisson do not see time averages", measure.span)

        def found(leaf: Expr) -> Expr:
            if (
                isinstance(leaf, Quantity)
                and leaf.name == "blocked"
                and analysis.station.capacity < math.inf
            ):
                return Op(">=", (Quantity("jobs", 0), Const(analysis.station.term("capacity"))))
            if isinstance(leaf, Quantity):
                return replace(leaf, seen=False) if leaf.seen else Const(False)
            return leaf

        given = measure.given and rewrite(measure.given, found)
        return _over_time(analysis, replace(measure, of=rewrite(measure.of, found), given=given))
    if any(quantity.seen for quantity in read):
        raise Declined("no formula here ties a job's delay to what it found", measure.span)
    form = None if measure.given else linear(measure.of)
    if form is not None and measure.statistic == "mean":
        return _linear_mean(analysis, form)
    if not measure.given and len(read) == 1 and (form or is_condition(measure.of)):
        is_size = read[0].name == "size"
        law = (
            Law("S", [Path(1.0)], None, (Part(analysis.station.service),))
            if is_size
            else analysis.law(read[0].name)
        )
        return _of_law(law, read[0], form, measure)
    if measure.statistic == "mean" and by_size.is_linear_in_delays(measure.of):
        return by_size.mean(analysis.delay(), analysis.station.service, measure)
    raise Declined("no formula here gives this statistic of a job", measure.span)


def _linear_mean(analysis: Analysis, form: Linear) -> Found:
    def mean(quantity: Quantity) -> float:
        is_size = quantity.name == "size"
        return analysis.station.service.mean if is_size else analysis.delay().mean(quantity.name)

    value = form.at(mean)
    responses = [abs(w * mean(q)) for q, w in form.weights.items() if q.name == "response"]
    return value, sum(analysis.delay().error * x for x in responses if math.isfinite(x))


def _of_law(law: Law, quantity: Quantity, form: Linear | None, measure: Measure) -> Found:
    """A statistic of a condition on the quantity, or of slope · quantity + constant."""
    assert measure.of is not None
    inverse = rf"\mathcal{{L}}^{{-1}}\left[\frac{{1 - \tilde {law.symbol}(s)}}{{s}}\right]"
    if form is None:
        within = intervals(measure.of, quantity)
        if within is None or measure.statistic != "mean":
            raise Declined(
                "the formulas here give the chance only of thresholds on a delay", measure.span
            )
        value, error = Tails(law).chance(within)
        ends = [end for interval in within for end in interval[:2]]
        terms = [
            ("1" if low == 0 and has_low else f"{inverse}(#{2 * i})")
            + ("" if math.isinf(high) else f" - {inverse}(#{2 * i + 1})")
            for i, (low, high, has_low, _) in enumerate(within)
        ]
        return formula.numeric(value, " + ".join(terms) or "0", *ends, law.statement), error
    slope, constant, argument = form.weights.get(quantity, 0.0), form.constant, measure.argument
    if measure.statistic == "var":
        return formula.times(slope**2, law.variance), 0.0
    if slope > 0 and measure.statistic == "quantile":
        value, error = Tails(law).quantile(argument)
        tex = rf"\min\left\{{x : {inverse}(x) \le 1 - #0\right\}}"
        return slope * formula.numeric(
            value, tex, argument, law.statement
        ) + constant, slope * error
    if slope > 0 and measure.statistic == "laplace":
        return formula.exp(-argument * constant) * law.laplace(slope * argument), 0.0
    if slope > 0 and measure.statistic == "pgf" and argument > 0:
        return argument**constant * law.laplace(-slope * formula.log(argument)), 0.0
    if slope > 0 and constant >= 0 and measure.statistic == "moment":
        order = _order(argument)
        terms_of_order = (
            formula.times(math.comb(order, i) * slope**i * constant ** (order - i), moment)
            for i, moment in enumerate(law.moments(order))
        )
        return formula.total(terms_of_order), 0.0
    raise Declined("no formula here gives this statistic of a job", measure.span)
