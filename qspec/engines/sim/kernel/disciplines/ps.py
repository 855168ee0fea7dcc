"""Processor sharing. The station's `level` is the service that a job there all along would have.

A job's first node is in the station's `heap`, under the level at which it completes.
"""

from qspec.engines.sim.kernel.disciplines.heaps import push, remove
from qspec.engines.sim.kernel.disciplines.sharing import (
    await_start,
    expect,
    forget_start,
    shared_speed,
    start_all,
)
from qspec.engines.sim.kernel.tables import INF, NODES, NONE, Station, World


def _catch_up(w: World, station: Station) -> None:
    station.level += station.rate * (w.run.now - station.since)
    station.since = w.run.now


def join(w: World, at: int, index: int) -> None:
    station, job = w.stations[at], w.jobs[index]
    _catch_up(w, station)
    station.heap = push(w, station.heap, NODES * index, station.level + job.work, job.order, 0.0)
    await_start(w, station, index)


def leave(w: World, at: int, index: int) -> None:
    station = w.stations[at]
    station.heap = remove(w, station.heap, NODES * index)
    forget_start(w, station, index)


def plan(w: World, at: int, _: int) -> None:
    station = w.stations[at]
    _catch_up(w, station)
    start_all(w, station)
    if station.jobs == 0:
        station.level = 0.0
    elif station.level > 1024 * station.mean_size:  # It would go on to lose digits.
        for index in range(w.run.used):
            if w.jobs[index].station == at:
                w.nodes[NODES * index].key -= station.level
        station.level = 0.0
    station.rate = shared_speed(w, station, 0, station.jobs) if station.jobs else 0.0
    if station.rate > 0:
        first = w.nodes[station.heap]
        time = w.run.now + (first.key - station.level) / station.rate
        expect(w, at, time, station.heap // NODES, first.tie)
    else:
        expect(w, at, INF, NONE, 0)
