"""`scipy.special`, imported at first use: an algebraic answer never needs it."""

from typing import Any


def __getattr__(name: str) -> Any:
    import scipy.special

    return getattr(scipy.special, name)
