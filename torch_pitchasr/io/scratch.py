"""Tables that grow with a corpus, and so are kept on disk once they pass a few megabytes."""

import sqlite3


def scratch_database(tables: str) -> sqlite3.Connection:
    """It has no name, and is gone when it is closed. Any thread may use it."""
    database = sqlite3.connect("", isolation_level=None, check_same_thread=False)
    database.executescript(f"PRAGMA journal_mode = OFF; PRAGMA cache_size = -8000; {tables} BEGIN;")
    return database


class Names:
    """Each goes to the first who asks for it."""

    def __init__(self) -> None:
        self._database = scratch_database(
            "CREATE TABLE names (name PRIMARY KEY, owner) WITHOUT ROWID;"
        )

    def __del__(self) -> None:
        self._database.close()

    def claim(self, name: str, owner: str | None = None) -> bool:
        """Whether it was free, or is this ``owner``'s."""
        ask = self._database.execute
        if ask("INSERT OR IGNORE INTO names VALUES (?, ?)", (name, owner)).rowcount:
            return True
        return bool(
            ask("SELECT 1 FROM names WHERE name = ? AND owner = ?", (name, owner)).fetchall()
        )
