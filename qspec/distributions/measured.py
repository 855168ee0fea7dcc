"""Values measured in a log."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qspec.distributions.discrete import Atomic
from qspec.distributions.processes import Process
from qspec.quadrature import Array


@dataclass(frozen=True)
class Column:
    """Numbers in base units. Compared by their digest, since there may be millions."""

    values: Array = field(compare=False, repr=False)
    digest: str

    @staticmethod
    def of(values: Array) -> "Column":
        values = np.ascontiguousarray(values, float)
        return Column(values, hashlib.sha256(values.data).hexdigest())


@dataclass(frozen=True)
class Samples(Atomic):
    """Each draw is one of the column's values, at random."""

    column: Column

    @cached_property
    def atoms(self) -> tuple[Array, Array]:
        values, counts = np.unique(self.column.values, return_counts=True)
        return values, counts / counts.sum()

    def moment(self, n: float) -> float:
        values, probs = self.atoms
        return float(probs @ values ** float(n))


@dataclass(frozen=True)
class TraceSizes(Samples):
    """The nth job of the system's one `Trace` has the nth value as its size."""


@dataclass(frozen=True)
class Trace(Process):
    """An event at each of these times, which rise from 0. Equal times are separate events."""

    times: Column

    @property
    def rate(self) -> float:
        return (len(self.times.values) - 1) / float(self.times.values[-1])

    @property
    def is_steady(self) -> bool:
        return False
