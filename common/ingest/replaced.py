"""What a link that is replaced has used, read from its own state."""

import hashlib
import os
import sqlite3
from contextlib import closing
from pathlib import Path

from qkdpost.common.errors import InputError
from qkdpost.common.ingest.database import DATABASE, FOLDER, InputDatabase
from qkdpost.common.ingest.fingerprint_file import Row, connect, read_rows
from qkdpost.common.ingest.other_links import COPY, NAME


def replaced_rows(path: Path, database: InputDatabase) -> list[Row]:
    """`path` is the old site, or its state folder. Once its rows are learned, it may be removed."""
    folders = [each for each in (path / FOLDER, path / "state" / FOLDER) if os.access(each / DATABASE, os.F_OK)]
    if not folders:
        if database.get("replaced", "") == repr(path):
            return []
        raise InputError(
            f"input.replaces: found no state/{FOLDER}/{DATABASE} in {path}; name the old site's folder, which this "
            "user must be able to read. If that link is lost, or never had input, remove the setting"
        )
    if folders[0].samefile(database.folder):
        raise InputError(f"input.replaces names {path}, which is this site itself; name the old one")
    return _own_rows(folders[0] / DATABASE) + read_rows(folders[0] / COPY)


def _own_rows(path: Path) -> list[Row]:
    try:
        with closing(connect(path, wait_seconds=0)) as db:
            rows = db.execute("SELECT * FROM fingerprints ORDER BY id").fetchall()
            named = db.execute("SELECT value FROM facts WHERE name = ?", (NAME,)).fetchone()
    except sqlite3.Error as error:
        raise InputError(
            f"cannot read what the replaced link has used, in {path}: {error}; stop its daemon, and let this user read "
            "the file. If it is damaged, remove input.replaces together with all input that the link may have read"
        ) from None
    # A database without a name is older than any with one.
    name = named[0] if named else "0 " + hashlib.sha256(repr(rows[:1]).encode()).hexdigest()[:16]
    return [Row(name, *row) for row in rows]
