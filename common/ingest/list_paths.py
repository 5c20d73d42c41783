"""Where the lists of used input lie, which a link reads for earlier links and writes for later ones.

    beside the input    goes wherever the data goes; for a folder or a file
    the user's state    by the input's path; where nothing beside the input would outlive the site
    an old site         named by `input.replaces`; only read

Nothing is shared by content alone, so links with different inputs never meet.
"""

import hashlib
import os
import secrets
import sqlite3
import time
from contextlib import closing, suppress
from pathlib import Path

from qkdpost.common.errors import InputError, StoreError
from qkdpost.common.ingest.database import DATABASE, FOLDER, InputDatabase
from qkdpost.common.ingest.fingerprint_file import Row, connect, locked, read_rows
from qkdpost.common.ingest.other_links import COPY, NAME, OtherLinks
from qkdpost.common.pool.state_folder import LINK
from qkdpost.common.site.inputs import FileInput, FolderInput, HardwareInput, PipeInput
from qkdpost.common.site.settings import Settings

BESIDE = ".qkdpost-used-{party}"  # the readers pass over names that start with a dot


def open_other_links(settings: Settings, source: HardwareInput, database: InputDatabase) -> OtherLinks:
    state_dir, party = settings.pool.state_dir.resolve(), settings.party
    link_id, link_made_ns = _link(state_dir)
    with database.transaction():
        if not database.get(NAME, ""):  # a database that starts afresh must heed the entries of the one before
            database.set(**{NAME: f"{time.time_ns()} {link_id} {party} {secrets.token_hex(4)}"})

    input_path = _input_path(source) or state_dir
    by_path = _user_folder() / f"{party}-{hashlib.sha256(os.fsencode(input_path)).hexdigest()[:32]}"
    rows = read_rows(by_path) + (_replaced_rows(source.replaces, database) if source.replaces else [])
    lists = []
    if isinstance(source, FileInput | FolderInput):
        ours, peers = (input_path / BESIDE.format(party=each) for each in (party, party.peer))
        rows += read_rows(ours)
        if os.access(peers, os.R_OK):  # the sides may have changed roles
            rows += read_rows(peers)
        if not _why_unwritable(ours):
            lists.append(ours)

    fault = ""
    outlives_site = lists and not input_path.is_relative_to(state_dir.parent)
    # A trial on simulated records has no secret to keep, and should leave nothing behind when it is removed.
    if not outlives_site and not settings.simulated:
        fault = _why_unwritable(by_path)
        if not fault:
            lists.append(by_path)

    others = OtherLinks(database, f"{link_id} {party.peer}", lists)
    if fault:
        others.warn_of_no_list(f"{fault}; set XDG_STATE_HOME to a folder that the daemon can write", link_made_ns)
    others.learn(rows)
    with database.transaction():
        database.set(replaced=repr(source.replaces))
    with others.locked_lists() as commit_lists:  # lists all that this link has used so far
        commit_lists([])
    return others


def _link(state_dir: Path) -> tuple[str, int]:
    """Its ID, and when it was made."""
    path = state_dir / LINK
    try:
        return path.read_text(errors="replace"), path.stat().st_mtime_ns
    except OSError as error:
        raise StoreError(f"cannot read the link's ID in {path}: {error.strerror}") from None


def _input_path(source: HardwareInput) -> Path | None:
    """For a file it is the folder, so that the file may be renamed."""
    if isinstance(source, FileInput):
        return source.path.resolve().parent
    if isinstance(source, FolderInput | PipeInput) and source.path:
        return source.path.resolve()
    return None


def _user_folder() -> Path:
    """It is relative if the user has no home folder."""
    folder = Path(os.environ.get("XDG_STATE_HOME", ""))
    if not folder.is_absolute():
        with suppress(RuntimeError):
            folder = Path.home() / ".local" / "state"
    return folder / "qkdpost"


def _why_unwritable(path: Path) -> str:
    if not path.is_absolute():
        return "this user has no home folder"
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with locked(path) as file:
            file.commit()  # under no name, so the link merges with it when it next takes the lock
    except OSError as error:
        return f"cannot make {path.parent}: {error.strerror}"
    except StoreError as error:
        return str(error)
    return ""


def _replaced_rows(path: Path, database: InputDatabase) -> list[Row]:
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
    return _database_rows(folders[0] / DATABASE) + read_rows(folders[0] / COPY)


def _database_rows(path: Path) -> list[Row]:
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
