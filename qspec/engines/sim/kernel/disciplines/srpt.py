"""Shortest remaining processing time. Ties go to the earlier job."""

from qspec.engines.sim.kernel.disciplines.ranked import enter, rearrange, withdraw
from qspec.engines.sim.kernel.tables import World

WEIGHT, SIGN = 1.0, 1


def join(w: World, at: int, job: int) -> None:
    enter(w, w.stations[at], job, w.stations[at].last_tier, WEIGHT, SIGN)


def leave(w: World, at: int, job: int) -> None:
    withdraw(w, w.stations[at], job)


def plan(w: World, at: int, _: int) -> None:
    rearrange(w, at, WEIGHT, SIGN)
