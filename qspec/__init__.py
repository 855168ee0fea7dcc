"""A compiler for queueing models. The names in `__all__` are its whole public interface."""

from qspec.api import Spec, load, parse
from qspec.diagnostics import SpecError
from qspec.study.figure import Figure
from qspec.study.results import Results, Run
from qspec.version import __version__

__all__ = ["Figure", "Results", "Run", "Spec", "SpecError", "__version__", "load", "parse"]
