"""Estimates of metrics, from simulations of the systems that they measure."""

from collections.abc import Mapping

from qspec.engines import Declined
from qspec.ir.expr import Expr
from qspec.ir.system import Measure, System
from qspec.study.figure import Figure
from qspec.study.settings import Settings


def accept(system: System, measure: Measure) -> None:
    """Raises `Declined` if the simulator cannot estimate the measure. Quick: it runs nothing."""
    raise Declined("this engine is not built yet")


def estimate(metrics: Mapping[str, Expr], settings: Settings) -> dict[str, Figure]:
    """Each metric is arithmetic over `Measured` leaves that `accept` has let through."""
    raise NotImplementedError
