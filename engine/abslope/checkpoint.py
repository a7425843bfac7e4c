"""Points in a long computation at which the thread's owner may pause it, or stop it with an exception.

Python's threads have no priorities and cannot be cancelled, so a server needs the computation's help.
"""

from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
on_checkpoint: ContextVar[Callable[[], None] | None] = ContextVar("on_checkpoint", default=None)


def checkpoint() -> None:
    """Call this about once a millisecond, and never while holding a lock."""
    if hook := on_checkpoint.get():
        hook()


def paced(items: Sequence[T], step: int) -> Iterator[Sequence[T]]:
    """Yield slices of `step` items, with a checkpoint before each."""
    for start in range(0, len(items), step):
        checkpoint()
        yield items[start : start + step]
