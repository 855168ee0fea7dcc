"""One class a family, holding all that is known of it. Importing a family's file registers it."""

from qspec.distributions import gamma, lognormal, pareto, uniform, weibull  # noqa: F401
from qspec.distributions.base import Distribution, PhaseForm, Unknown
from qspec.distributions.discrete import Constant, Discrete, Geometric
from qspec.distributions.exponential import Exponential
from qspec.distributions.mixture import Mixture
from qspec.distributions.moments import Moments
from qspec.distributions.phase_type import PhaseType
from qspec.distributions.processes import MarkovArrivals, Process, Renewal
from qspec.distributions.registry import FAMILIES, BadArgument, Signature, Slot

__all__ = [
    "FAMILIES",
    "BadArgument",
    "Constant",
    "Discrete",
    "Distribution",
    "Exponential",
    "Geometric",
    "MarkovArrivals",
    "Mixture",
    "Moments",
    "PhaseForm",
    "PhaseType",
    "Process",
    "Renewal",
    "Signature",
    "Slot",
    "Unknown",
]
