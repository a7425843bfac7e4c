"""The ids of tokens already used, kept until those tokens expire."""

import sqlite3
import threading
from hashlib import sha256
from pathlib import Path

from abslope_service.problems import overloaded

CAPACITY_BYTES = 16 * 2**20
_PAGE_BYTES = 4096


class UsedTokens:
    """In SQLite, so that the workers of one server, which share `folder`, refuse each other's tokens."""

    def __init__(self, folder: Path | None, capacity: int = CAPACITY_BYTES) -> None:
        self._lock = threading.Lock()
        location = folder / "used-tokens.sqlite" if folder else ":memory:"
        self._database = sqlite3.connect(location, timeout=5, check_same_thread=False)
        self._database.executescript(f"""
            PRAGMA page_size = {_PAGE_BYTES};
            PRAGMA max_page_count = {capacity // _PAGE_BYTES};
            PRAGMA synchronous = OFF;
            CREATE TABLE IF NOT EXISTS used (digest BLOB PRIMARY KEY, expiry INTEGER) WITHOUT ROWID;
            CREATE INDEX IF NOT EXISTS by_expiry ON used (expiry);
        """)

    def claim(self, issuer: str, token_id: str, expiry: int, now: float) -> bool:
        """Whether this is the token's first use. When full it refuses: to forget would allow a replay."""
        digest = sha256(ascii((issuer, token_id)).encode()).digest()[:16]
        try:
            with self._lock, self._database as database:
                database.execute("DELETE FROM used WHERE expiry < ?", (now,))
                return (
                    database.execute("INSERT OR IGNORE INTO used VALUES (?, ?)", (digest, expiry)).rowcount
                    == 1
                )
        except sqlite3.OperationalError:
            raise overloaded("it cannot remember more tokens until some expire") from None
