"""Runs the steps that a rule's condition has been turned into."""

import numpy as np

from qspec.engines.sim.kernel.tables import BATCHES, NONE, TRUE, Rule, State, World

# A comparison's operation is the sum of the outcomes for which it holds.
LESS, EQUAL, GREATER, UNORDERED = 1, 2, 4, 8
ADD, SUBTRACT, MULTIPLY, DIVIDE, MIN, MAX, RAISE, SQRT, EXP, LOG, ABS, FLOOR, CEIL = range(16, 29)
# Kinds of server.
ENGAGED, JOBLESS = 1, 2


def holds(w: World, at: int) -> bool:
    while at >= 0:
        step = w.steps[at]
        a, b = w.registers[step.left], w.registers[step.right]
        if step.operation < ADD:
            outcome = (a < b) * LESS + (a == b) * EQUAL + (a > b) * GREATER
            at = step.yes if step.operation & (outcome if outcome else UNORDERED) else step.no
        else:
            w.registers[step.no] = _calculate(step.operation, a, b)
            at = step.yes
    return at == TRUE


def _calculate(operation: int, a: float, b: float) -> float:
    if operation == ADD:
        return a + b
    if operation == SUBTRACT:
        return a - b
    if operation == MULTIPLY:
        return a * b
    if operation == DIVIDE:
        return a / b
    if operation == MIN:
        return b if b < a else a
    if operation == MAX:
        return b if b > a else a
    if operation == RAISE:
        return float(a**b)
    if operation == SQRT:
        return float(np.sqrt(a))
    if operation == EXP:
        return float(np.exp(a))
    if operation == LOG:
        return float(np.log(a))
    if operation == ABS:
        return abs(a)
    return float(np.floor(a) if operation == FLOOR else np.ceil(a))


def kinds_holding(w: World, rule: Rule, state: State) -> int:
    """The kinds of server in the state for which a rule that does not read `batches` holds."""
    kinds = 0
    if state.servers > state.spare and holds(w, rule.if_engaged):
        kinds = ENGAGED
    if state.spare > 0 and holds(w, rule.if_empty):
        kinds += JOBLESS
    return kinds


def holds_for(w: World, rule: Rule, index: int, kinds: int) -> bool:
    """Whether it holds for one server, given what `kinds_holding` says."""
    server = w.servers[index]
    is_empty = server.job == NONE and w.states[server.state].serves != 0
    if rule.reads_batches:
        w.registers[BATCHES] = w.stations[server.station].batches - server.batches_before
        return holds(w, rule.if_empty if is_empty else rule.if_engaged)
    return kinds & (JOBLESS if is_empty else ENGAGED) != 0
