"""Users' text and counts as they stand in a message."""

from collections.abc import Iterable

_SHOWN_LENGTH = 60


def shown(text: str) -> str:
    """A user's text, short and free of control characters and lone surrogates."""
    safe = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[: _SHOWN_LENGTH + 1])
    return safe if len(safe) <= _SHOWN_LENGTH else f"{safe[:_SHOWN_LENGTH]}…"


def quoted(text: str) -> str:
    return f'"{shown(text)}"'


def listed(items: Iterable[object], limit: int = 20) -> str:
    """The first few items, with a count of the rest."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - limit:,} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
