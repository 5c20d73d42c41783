"""Where a link looks for what earlier links have used, and where it notes its own input for later ones.

    beside the input    goes wherever the data goes; for a folder or a file
    the user's state    by the input's path; where nothing beside the input would outlive the site
    an old site         named by `input.replaces`; only read

Nothing is shared by content alone, so links with different inputs never meet.
"""

import hashlib
import os
import secrets
import time
from contextlib import suppress
from pathlib import Path

from qkdpost.common.errors import StoreError
from qkdpost.common.ingest.database import InputDatabase
from qkdpost.common.ingest.fingerprint_file import locked, read_rows
from qkdpost.common.ingest.other_links import NAME, OtherLinks
from qkdpost.common.ingest.replaced import replaced_rows
from qkdpost.common.pool.store import LINK
from qkdpost.common.site.inputs import FileInput, FolderInput, HardwareInput, PipeInput
from qkdpost.common.site.settings import Settings

BESIDE = ".qkdpost-used-{party}"  # the readers pass over names that start with a dot


def open_other_links(settings: Settings, source: HardwareInput, database: InputDatabase) -> OtherLinks:
    state_dir, party = settings.pool.state_dir.resolve(), settings.party
    link_id, link_made_ns = _link(state_dir)
    with database.transaction():
        if not database.get(NAME, ""):  # a database that starts afresh must heed the notes of the one before
            database.set(**{NAME: f"{time.time_ns()} {link_id} {party} {secrets.token_hex(4)}"})

    place = _place(source) or state_dir
    by_path = _user_folder() / f"{party}-{hashlib.sha256(os.fsencode(place)).hexdigest()[:32]}"
    rows = read_rows(by_path) + (replaced_rows(source.replaces, database) if source.replaces else [])
    shared = []
    if isinstance(source, FileInput | FolderInput):
        ours, peers = (place / BESIDE.format(party=each) for each in (party, party.peer))
        rows += read_rows(ours)
        if os.access(peers, os.R_OK):  # the sides may have changed roles
            rows += read_rows(peers)
        if not _why_unwritable(ours):
            shared.append(ours)

    fault = ""
    outlives_site = shared and not place.is_relative_to(state_dir.parent)
    # A trial on simulated records has no secret to keep, and should leave nothing behind when it is removed.
    if not outlives_site and not settings.simulated:
        fault = _why_unwritable(by_path)
        if not fault:
            shared.append(by_path)

    others = OtherLinks(database, f"{link_id} {party.peer}", shared)
    if fault:
        others.cannot_note(f"{fault}; set XDG_STATE_HOME to a folder that the daemon can write", link_made_ns)
    others.learn(rows)
    with database.transaction():
        database.set(replaced=repr(source.replaces))
    with others.excluded() as note:  # notes all that this link has used so far
        note([])
    return others


def _link(state_dir: Path) -> tuple[str, int]:
    """Its ID, and when it was made."""
    path = state_dir / LINK
    try:
        return path.read_text(errors="replace"), path.stat().st_mtime_ns
    except OSError as error:
        raise StoreError(f"cannot read the link's ID in {path}: {error.strerror}") from None


def _place(source: HardwareInput) -> Path | None:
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
