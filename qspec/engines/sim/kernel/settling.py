"""What a station does after each event: jobs are taken, `when` rules fire, and timers are set."""

from qspec.engines.sim.kernel.basics import cancel, draw, schedule
from qspec.engines.sim.kernel.conditions import JOBLESS, holds_for, kinds_holding
from qspec.engines.sim.kernel.records import meter_power, record
from qspec.engines.sim.kernel.servers import assign, move
from qspec.engines.sim.kernel.tables import (
    LOOPING,
    NEWEST,
    NONE,
    PERIOD,
    RANDOM,
    Rule,
    State,
    Station,
    World,
    call,
)


def settle(w: World, index: int) -> None:
    run, station = w.run, w.stations[index]
    while True:
        assign(w, station)
        server, at = NONE, station.first_rule
        while at < station.first_timer:
            rule = w.rules[at]
            if w.states[rule.source].servers > 0:
                server = _pick(w, rule, w.states[rule.source])
                if server != NONE:
                    break
            at += 1
        if server == NONE:
            break
        move(w, station, w.rules[at], server)
        if run.moves > run.move_limit:
            break
    _set_timers(w, station)
    if station.plan:
        call(station.plan, w, index, NONE)
    if run.meters_power and run.moves:
        meter_power(w, station)
    if station.is_busy and station.jobs == 0:
        station.is_busy = 0
        if w.views[index].periods != NONE:
            w.registers[PERIOD] = run.now - station.busy_since
            record(w, w.views[index].periods, NONE)
    if run.moves > run.move_limit:
        run.halt = LOOPING


def _pick(w: World, rule: Rule, state: State) -> int:
    """A server for which the rule holds, if there is one."""
    kinds = 0 if rule.reads_batches else kinds_holding(w, rule, state)
    if kinds == 0 and not rule.reads_batches:
        return NONE
    head, offset = (state.spares, w.run.servers) if kinds == JOBLESS else (state.members, 0)
    skipped = 0
    if rule.pick == RANDOM:
        found, link = 0, w.links[head].after
        while link != head:
            found += holds_for(w, rule, link - offset, kinds)
            link = w.links[link].after
        skipped = int(found * _uniform(w, rule.draws)) if found > 1 else 0
    link = w.links[head].before if rule.pick == NEWEST else w.links[head].after
    while link != head:
        if holds_for(w, rule, link - offset, kinds):
            if skipped == 0:
                return link - offset
            skipped -= 1
        link = w.links[link].before if rule.pick == NEWEST else w.links[link].after
    return NONE


def _uniform(w: World, index: int) -> float:
    # Only rules that go round and round within one event can use up a block.
    if w.sources[index].at == w.sources[index].end:
        w.sources[index].at = 0
    return draw(w, index)


def _set_timers(w: World, station: Station) -> None:
    for at in range(station.first_timer, station.first_plain_timer):
        rule = w.rules[at]
        state = w.states[rule.source]
        held = 0 if rule.reads_batches else kinds_holding(w, rule, state)
        if held != rule.held or rule.reads_batches:
            rule.held = held
            index = w.links[state.members].after
            while index != state.members:
                _set_timer(w, rule, index, holds_for(w, rule, index, held))
                index = w.links[index].after
    while station.unsettled != NONE:
        index = station.unsettled
        server = w.servers[index]
        station.unsettled, server.is_unsettled = server.next_unsettled, 0
        at = w.states[server.state].first_timer
        while at != NONE:
            rule = w.rules[at]
            is_plain = at >= station.first_plain_timer
            _set_timer(w, rule, index, is_plain or holds_for(w, rule, index, rule.held))
            at = rule.next_timer


def _set_timer(w: World, rule: Rule, index: int, should_run: bool) -> None:
    slot = rule.slots + index
    if not should_run:
        cancel(w, slot)
    elif w.places[slot] == NONE:
        schedule(w, slot, w.run.now + draw(w, rule.draws), rule.rank + w.servers[index].entered)
