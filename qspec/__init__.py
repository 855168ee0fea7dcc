"""A compiler for queueing models. The names in `__all__` are its whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qspec.version import __version__

if TYPE_CHECKING:
    from qspec.api import Figure, Results, Run, Spec, SpecError, load, parse

__all__ = ["Figure", "Results", "Run", "Spec", "SpecError", "__version__", "load", "parse"]


def __getattr__(name: str) -> Any:
    """Loads NumPy and the rest on first use, which the formatter and the lexer never need."""
    if name not in __all__:
        raise AttributeError(f"module 'qspec' has no attribute {name!r}")
    return getattr(import_module("qspec.api"), name)


def __dir__() -> list[str]:
    return list(__all__)
