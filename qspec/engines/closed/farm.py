"""Many servers, or one with a capacity or other arrivals: always on, or with staggered setup."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from qspec import formula
from qspec.distributions import Constant, Distribution, Exponential, PhaseType, Renewal, special
from qspec.distributions.gamma import Gamma
from qspec.engines import Declined
from qspec.engines.closed.analysis import Analysis, Cell, Table
from qspec.engines.closed.arrivals import poisson_batches
from qspec.engines.closed.behaviour import Policy, recognise
from qspec.engines.closed.disciplines import Delay, Linear
from qspec.engines.closed.erlang import erlang_b, mean_waiting, share_full
from qspec.engines.closed.law import Law, Part, Path
from qspec.ir.expr import Discipline
from qspec.ir.system import Station, Stream
from qspec.quadrature import Array, Integrand

_MOST_ENTRIES = 4_000_000


def farm(station: Station, streams: Sequence[Stream]) -> Analysis:
    for stream in streams:
        is_alone = len(streams) == 1 and isinstance(stream.process, Renewal)
        if not stream.process.is_poisson and not is_alone:
            raise Declined("the formulas here need Poisson arrivals", stream.span)
        if stream.batch != Constant(1.0):
            raise Declined(
                "with batches, the formulas need Poisson arrivals to one server with no capacity",
                stream.span,
            )
    process = streams[0].process
    gap = process.gap if isinstance(process, Renewal) and not process.is_poisson else None
    policy = recognise(station)
    if gap is not None and (policy is None or policy.setup is not None or station.loses_jobs):
        raise Declined("the formulas for this station need Poisson arrivals", streams[0].span)
    if policy is None:
        setting = "servers" if station.servers > 1 else "capacity"
        reason = f"with this `{setting}`, the formulas need servers that are always on"
        raise Declined(
            reason + ", or set up one at a time" * (not station.loses_jobs), station.place(setting)
        )
    rate = poisson_batches(streams).job_rate
    if station.loses_jobs:
        return FiniteRoom(station, policy, rate)
    return EndlessRoom(station, policy, rate, gap, streams[0])


class _Farm(Analysis):
    def __init__(self, station: Station, policy: Policy, rate: float) -> None:
        self.station, self.policy, self.rate = station, policy, rate
        self.servers = station.term("servers")
        self.service = Part(station.service, station.states[policy.busy].speed)
        self.mean = formula.named("E[S]", self.service.moment(1), "mean service time")
        self.offered = formula.named("a", rate * self.mean, "offered load, in servers")
        schedule, size = station.schedule, station.service
        has_no_queue = station.term("capacity") <= self.servers
        # Whether the number of jobs behaves as with exponential sizes under FCFS.
        is_blind = size.is_exponential and schedule is not Discipline.SRPT
        self.is_markov = is_blind or schedule is Discipline.PS or has_no_queue
        self.is_in_order = schedule is Discipline.FCFS or has_no_queue

    def _in_setup(self) -> float:
        return 0.0

    def mean_count(self, state: int) -> float:
        busy = self.throughput() * self.mean
        if state == self.policy.rest:
            return (
                self.servers
                if state == self.policy.busy
                else self.servers - busy - self._in_setup()
            )
        return (
            busy
            if state == self.policy.busy
            else self._in_setup()
            if state == self.policy.setup
            else 0.0
        )

    def _delay(self, wait: float) -> Delay:
        """From the mean wait under FCFS."""
        size, stretch = self.station.service, 1 / self.service.speed
        if self.is_in_order:
            return Linear(size, formula.named("E[W]", wait, "mean wait"), stretch)
        shared = Linear(size, 0.0, stretch * (1 + wait / self.mean) if self.mean else stretch)
        return shared if self.station.schedule is Discipline.PS else _MeansOnly(**vars(shared))

    def _counts(self, busy: Array, in_setup: Array | None = None) -> dict[int, Array]:
        counts = {self.policy.rest: self.station.servers - busy}
        counts[self.policy.busy] = counts.get(self.policy.busy, 0) + busy
        if self.policy.setup is not None and in_setup is not None:
            counts[self.policy.setup] = in_setup
            counts[self.policy.rest] = counts[self.policy.rest] - in_setup
        return counts

    def _cell(self, low: float, high: float, share: float) -> Cell:
        """From `low` to `high` jobs, with the servers always on."""
        servers = self.station.servers
        ends = self._counts(np.minimum([float(low), float(high)], servers))
        counts = {state: (float(n.min()), float(n.max())) for state, n in ends.items()}
        return Cell(counts, (low, high), (max(0, low - servers), max(0, high - servers)), share)

    def _log_weights(self, jobs: Array) -> Array:
        busy = np.minimum(jobs, self.station.servers)
        slowed = special.gammaln(busy + 1) + (jobs - busy) * math.log(self.station.servers)
        return np.asarray(special.xlogy(jobs, float(self.offered)) - slowed)

    @property
    def distribution(self) -> float:
        tex = r"\pi_0\,\frac{#0^{n}}{\min(n, #1)!\;#1^{\max(n - #1,\,0)}}"
        inputs = self.offered, self.servers, self.station.term("capacity"), self.mean_jobs()
        return formula.stated(
            r"\pi_n", tex, "share of the time with n jobs, when always on", *inputs
        )

    def busy_period(self, order: int) -> float:
        if order != 1 or not self.is_markov or self.policy.setup is not None or self.approximation:
            return super().busy_period(order)
        table = self.table(1)
        occupied = math.fsum(table.shares[1:]) + sum(cell.share for cell in table.rest)
        value = occupied / float(table.shares[0]) / float(self.rate)
        return formula.numeric(value, r"\frac{1 - \pi_0}{#0\,\pi_0}", self.rate, self.distribution)


class _MeansOnly(Linear):
    def mean(self, quantity: str) -> float:
        return super().at(quantity, self.size.mean)

    def at(self, quantity: str, size: float) -> float:
        raise Declined("with several servers, no formula here gives this delay by size")

    def by_size(self, quantity: str, marks: Sequence[float]) -> Iterator[Integrand]:
        raise Declined("with several servers, no formula here gives this delay by size")


class EndlessRoom(_Farm):
    """M/M/k and M/H₂*/k, with or without staggered setup; and approximations for the rest."""

    def __init__(
        self,
        station: Station,
        policy: Policy,
        rate: float,
        gap: Distribution | None,
        stream: Stream,
    ) -> None:
        super().__init__(station, policy, rate)
        size, self.gap = station.service, gap
        if not self.offered < self.servers * (1 - 1e-9):
            raise Declined("the load is too near 1 for its distance from 1 to have six digits")
        self.setup = None if policy.timer is None else station.rules[policy.timer].timer
        if self.setup is not None and policy.timer is not None and not self.setup.is_exponential:
            reason = "staggered setup decomposes only where the setup time is exponential"
            raise Declined(reason, station.rules[policy.timer].span)
        if not self.is_in_order and (gap or self.setup or not self.is_markov):
            reason = f"no formula here covers {station.schedule.upper()} at such a station"
            raise Declined(reason, station.place("schedule"))
        is_exact = gap is None and (self.is_markov or size.is_memoryless)
        sizes = "M" if size.is_exponential else "H₂*" if size.is_memoryless else "G"
        self.summary = f"{'G' if gap else 'M'}/{sizes}/{'k' if station.servers > 1 else 1}"
        self.summary += (
            " with staggered setup"
            if self.setup
            else ""
            if self.is_in_order
            else f" under {station.schedule.upper()}"
        )
        if gap is not None:
            name = (
                "Kingman's G/G/1 formula" if station.servers == 1 else "the Allen–Cunneen formula"
            )
            self.approximation = f"approximated by {name}, from two moments"
            self.approximated_at = (
                "only an approximation covers arrivals that are not Poisson",
                stream.span,
            )
        elif not is_exact:
            self.approximation = "approximated by " + "the setup time plus " * bool(self.setup)
            self.approximation += "the Lee–Longton formula for M/G/k"
            reason = "only an approximation covers several servers with such job sizes"
            self.approximated_at = reason, station.place("service")

    @property
    def arrivals_see_time(self) -> bool:
        return self.gap is None

    @cached_property
    def _all_busy(self) -> tuple[float, float]:
        """Erlang's C, and 1 minus it."""
        load = self.offered / self.servers
        if not formula.is_traced(self.servers) and self.servers == 1:
            return load, 1 - load
        loss = formula.call("erlang_b", erlang_b, self.servers, self.offered)
        loss = formula.named("B", loss, "Erlang's loss formula")
        whole = 1 - load * (1 - loss)
        waits = formula.named(
            "C", loss / whole, "Erlang's delay formula: the chance that all are busy"
        )
        return waits, formula.refined(1 - waits, (1 - loss) * (1 - load) / whole)

    @cached_property
    def _drain(self) -> float:
        """With all servers busy, the mean wait."""
        scvs = (self.gap.scv if self.gap else 1.0) + self.station.service.scv
        variability = 1.0 if self.is_markov and self.gap is None else scvs / 2
        return self.mean * variability / (self.servers - self.offered)

    def throughput(self) -> float:
        return self.rate

    @cached_property
    def _wait(self) -> float:
        queueing = formula.times(self._all_busy[0], self._drain) if self.mean else 0.0
        return queueing + (self.setup.mean if self.setup else 0.0)

    def delay(self) -> Delay:
        return self._delay(self._wait)

    def mean_queue(self) -> float:
        return self.rate * self._wait

    def _in_setup(self) -> float:
        if self.setup is None:
            return 0.0
        if self.approximation:
            raise Declined(*self.approximated_at)
        return self._all_busy[1] * self.setup.laplace_gap(self.rate)

    def rule_rate(self, source: int, target: int) -> float:
        rules = [
            i for i, r in enumerate(self.station.rules) if (r.source, r.target) == (source, target)
        ]
        if self.setup is None or rules != [self.policy.timer]:
            return super().rule_rate(source, target)
        return self._in_setup() / self.setup.mean

    def law(self, quantity: str) -> Law:
        if self.approximation or not self.is_in_order or not self.mean:
            return super().law(quantity)
        waits, starts = self._all_busy
        paths = [Path(starts), Path(waits, (Part(Exponential(1 / self._drain)),))]
        wait = Law("W", paths, None, (Part(self.setup),) if self.setup else ())
        return wait if quantity == "wait" else wait.plus("T", self.service)

    def jobs_law(self, quantity: str) -> tuple[Law, float] | None:
        is_known = quantity == "queue" and self.is_in_order and not self.approximation
        return (self.law("wait"), self.rate) if is_known else None

    def partitions(self) -> list[list[Cell]]:
        if self.approximation or self.setup or not self.is_markov:
            return []
        (waits, starts), servers = self._all_busy, self.servers
        spare, queued = self._cell(0, servers - 1, starts), waits * self.offered / servers
        unqueued = self._cell(0, servers, 1 - queued), self._cell(servers + 1, math.inf, queued)
        return [[spare, self._cell(servers, math.inf, waits)], list(unqueued)]

    def table(self, size: int) -> Table:
        if self.approximation or not self.is_markov:
            return super().table(size)
        servers, load = self.station.servers, float(self.offered / self.servers)
        waits, starts = map(float, self._all_busy)
        weights = self._log_weights(np.arange(servers, dtype=float))
        spare = starts * np.exp(weights - special.logsumexp(weights))
        queue = np.arange(size, dtype=float)
        if self.setup is None:
            jobs = np.arange(servers + size, dtype=float)
            shares = np.append(spare, waits * (1 - load) * load**queue)
            rest = [self._cell(servers + size, math.inf, waits * load**size)]
            return Table(self._counts(np.minimum(jobs, servers)), jobs, shares, rest)
        if (servers + 1) * size > _MOST_ENTRIES:
            raise Declined("the distribution of the number of jobs is too long to sum")
        return self._staggered_table(spare, waits, load, queue)

    def _staggered_table(self, spare: Array, waits: float, load: float, queue: Array) -> Table:
        """That of M/M/k, with the arrivals during one setup time added to the queue."""
        from scipy.signal import lfilter

        assert self.setup is not None
        servers, size, more = (
            self.station.servers,
            len(queue),
            float(self.setup.laplace_gap(self.rate)),
        )
        extra = (1 - more) * more**queue
        full = waits * lfilter([1 - load], [1, -load], extra)
        shares = np.append(np.outer(spare, extra), full)
        busy, waiting = np.repeat(np.arange(servers + 1.0), size), np.tile(queue, servers + 1)
        left = np.append(spare * more**size, waits * more**size + full[-1] * load / (1 - load))
        ends = self._counts(np.arange(servers + 1.0), np.append(np.ones(servers), 0))
        rest = [
            Cell(
                {s: (n[i], n[i]) for s, n in ends.items()},
                (i + size, math.inf),
                (size, math.inf),
                left[i],
            )
            for i in range(servers + 1)
        ]
        return Table(
            self._counts(busy, np.asarray((waiting > 0) & (busy < servers), float)),
            busy + waiting,
            shares,
            rest,
        )


class FiniteRoom(_Farm):
    """M/M/k/K, and M/G/k/k."""

    def __init__(self, station: Station, policy: Policy, rate: float) -> None:
        super().__init__(station, policy, rate)
        self.room = station.term("capacity")
        self.is_lossy = self.room <= self.servers
        if not self.is_markov:
            reason = "with room to wait, the formulas need exponential job sizes, or PS"
            raise Declined(
                reason, station.place("schedule" if station.service.is_exponential else "service")
            )
        if station.capacity > _MOST_ENTRIES:
            raise Declined("there are too many places to sum over", station.place("capacity"))
        self.summary = (
            "M/G/k/k, whatever the sizes' shape"
            if self.is_lossy
            else "M/M/k/K, as a birth-death chain"
        )

    @cached_property
    def _shares(self) -> Array:
        weights = self._log_weights(np.arange(self.station.capacity + 1))
        shares = np.exp(weights - weights.max())
        return np.asarray(shares / shares.sum())

    @property
    def distribution(self) -> float:
        tex = r"\pi_0\,\frac{#0^{n}}{\min(n, #1)!\;#1^{\max(n - #1,\,0)}}, \quad n \le #2"
        inputs = self.offered, self.servers, self.room
        return formula.stated(r"\pi_n", tex, "share of the time with n jobs", *inputs)

    @cached_property
    def _full(self) -> tuple[float, float]:
        """The share of the time with no room, and 1 minus it."""
        if self.is_lossy:
            full = formula.call("erlang_b", erlang_b, self.room, self.offered)
        else:
            full = formula.call("share_full", share_full, self.servers, self.room, self.offered)
        full = formula.named("B", full, "the chance of being blocked")
        is_rare = float(full) < 0.999
        return full, 1 - full if is_rare else formula.refined(
            1 - full, math.fsum(self._shares[:-1])
        )

    def throughput(self) -> float:
        return self.rate * self._full[1]

    def mean_queue(self) -> float:
        if self.is_lossy:
            return 0.0
        return formula.call("mean_waiting", mean_waiting, self.servers, self.room, self.offered)

    def delay(self) -> Delay:
        return self._delay(self.mean_queue() / self.throughput())

    def law(self, quantity: str) -> Law:
        servers, paths = self.station.servers, [Path(1.0)]
        if not self.is_in_order or self.station.capacity - servers > 20_000:
            return super().law(quantity)
        if not self.is_lossy:
            found = self._shares[:-1] / math.fsum(self._shares[:-1])
            ahead, pace = found[servers:], servers / float(self.mean)
            paths = [
                Path(
                    formula.numeric(
                        math.fsum(found[:servers]),
                        r"\sum_{n < #0} \frac{\pi_n}{1 - #1}",
                        self.servers,
                        self._full[0],
                        self.distribution,
                    )
                )
            ]
            if len(ahead) <= 60 and ahead.sum() > 0:
                steps = (np.eye(len(ahead), k=-1) - np.eye(len(ahead))) * pace
                queueing = PhaseType(tuple(ahead / ahead.sum()), tuple(map(tuple, steps)))
                paths.append(
                    Path(formula.refined(1 - paths[0].chance, ahead.sum()), (Part(queueing),))
                )
            else:
                paths += [Path(p, (Part(Gamma(n / pace, n)),)) for n, p in enumerate(ahead, 1) if p]
        wait = Law("W", paths)
        return wait if quantity == "wait" else wait.plus("T", self.service)

    def partitions(self) -> list[list[Cell]]:
        full, open_ = self._full
        return [[self._cell(0, self.room - 1, open_), self._cell(self.room, self.room, full)]]

    def table(self, size: int) -> Table:
        jobs = np.arange(self.station.capacity + 1)
        return Table(self._counts(np.minimum(jobs, self.station.servers)), jobs, self._shares)
