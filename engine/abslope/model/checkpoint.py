"""Points in a long computation at which the thread's owner may pause it, or stop it with an exception.

Python's threads have no priorities and cannot be cancelled, so a server needs the computation's help.
"""

from collections.abc import Callable
from contextvars import ContextVar

on_checkpoint: ContextVar[Callable[[], None] | None] = ContextVar("on_checkpoint", default=None)


def checkpoint() -> None:
    """Call this about once a millisecond, and never while holding a lock."""
    if hook := on_checkpoint.get():
        hook()
