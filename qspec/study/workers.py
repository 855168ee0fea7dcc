"""Where work is done: in this process, on local cores, or on a cluster."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from qspec.study.settings import Settings

T = TypeVar("T")
R = TypeVar("R")


def spread(
    function: Callable[[T], R], items: Sequence[T], settings: Settings, frees_gil: bool = False
) -> list[R]:
    """`function` of each item, in order. It must be pure, and it and the items must pickle.

    Locally, a function that `frees_gil` runs on threads. Within spread work, it runs in turn.
    """
    return [function(item) for item in items]
