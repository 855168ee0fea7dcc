"""Word of long work, for whoever is watching. Nothing here may change a result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


def note(text: str) -> None:
    """A line such as "compiling the simulator". The command shows it on standard error."""


@contextmanager
def task(label: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share done. Long tasks get a bar on a terminal."""
    yield lambda share: None
