"""Where a link looks for what earlier links have used, and where it notes its own input for later ones.

    beside the input    goes wherever the data goes; for a folder or a file
    the user's state    by the input's path; where nothing beside the input would outlive the site
    an old link's state named by `input.replaces`, or holding the input

Nothing is shared by content alone, so links with different inputs never meet.
"""

import hashlib
import os
import secrets
import time
from contextlib import suppress
from pathlib import Path

from common.errors import InputError, StoreError
from common.files import is_visible_file
from common.pool.store import LINK
from common.site.inputs import FileInput, FolderInput, HardwareInput, PipeInput
from common.site.settings import Settings
from common.sources.fingerprint_file import Row, locked, read_rows
from common.sources.ledger import DATABASE, FOLDER, Ledger
from common.sources.other_links import OtherLinks
from common.sources.replaced import NAME, state_dirs, used_by

BESIDE = ".qkdpost-used-{party}"  # the readers pass over names that start with a dot


def open_other_links(settings: Settings, source: HardwareInput, ledger: Ledger) -> OtherLinks:
    state_dir, party = settings.pool.state_dir.resolve(), settings.party
    link_id = _link_id(state_dir)
    with ledger.transaction():
        if not ledger.fact(NAME, ""):  # a ledger that starts afresh must heed the notes of the one before
            ledger.record(**{NAME: f"{time.time_ns()} {link_id} {party} {secrets.token_hex(4)}"})
        name = ledger.fact(NAME, "")

    folder = _input_folder(source)
    path = folder or (source.path.resolve() if isinstance(source, PipeInput) and source.path else state_dir)
    own_beside = folder / BESIDE.format(party=party) if folder else None
    by_path = _user_folder() / f"{party}-{hashlib.sha256(os.fsencode(path)).hexdigest()[:32]}"
    rows = _replaced(source.replaces, link_id, ledger) + read_rows(by_path)
    if folder and own_beside:
        rows += read_rows(own_beside) + _of_sites_around(folder, link_id)
        with suppress(StoreError):  # the sides may have changed roles; but the other's file need not be ours to read
            rows += read_rows(folder / BESIDE.format(party=party.peer))

    faults: list[str] = []
    shared = [own_beside] if own_beside and _can_write(own_beside, faults) else []
    within_site = path.is_relative_to(state_dir.parent)
    # A trial on simulated records has no secret to keep, and should leave nothing behind when it is removed.
    needs_more = not settings.simulated if within_site else not shared
    if needs_more and _can_write(by_path, faults):
        shared.append(by_path)

    others = OtherLinks(ledger, name, f"{link_id} {party.peer}", shared)
    others.link_made_ns = (state_dir / LINK).stat().st_mtime_ns
    others.learn(rows)
    with ledger.transaction():
        ledger.record(replaced=repr(source.replaces))
    with others.excluded() as note:
        note([])
    if needs_more and by_path not in shared:
        others.warn(
            "a link that replaces this one may distill the same input again, unless `qkdpost init --replaces` names "
            f"this site: {'; '.join(faults)}; set XDG_STATE_HOME to a folder that the daemon can write"
        )
    return others


def _link_id(state_dir: Path) -> str:
    try:
        return (state_dir / LINK).read_text(errors="replace")
    except OSError as error:
        raise StoreError(f"cannot read the link's ID in {state_dir / LINK}: {error.strerror}") from None


def _input_folder(source: HardwareInput) -> Path | None:
    """For a file it is the folder too, so that the file may be renamed."""
    if not isinstance(source, FileInput | FolderInput):
        return None
    path = source.path.resolve()
    return path if path.is_dir() else path.parent


def _user_folder() -> Path:
    """It is relative if the user has no home folder."""
    folder = Path(os.environ.get("XDG_STATE_HOME", ""))
    if not folder.is_absolute():
        with suppress(RuntimeError):
            folder = Path.home() / ".local" / "state"
    return folder / "qkdpost"


def _can_write(path: Path, faults: list[str]) -> bool:
    if not path.is_absolute():
        faults.append("this user has no home folder")
        return False
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not path.parent.stat().st_mode & 0o222:  # which would not stop root
            faults.append(f"{path.parent} is read-only")
            return False
        with locked(path) as file:
            file.commit()  # under no name, so the link merges with it when it next takes the lock
    except OSError as error:
        faults.append(f"cannot make {path.parent}: {error.strerror}")
    except StoreError as error:
        faults.append(str(error))
    else:
        return True
    return False


def _replaced(path: Path | None, link_id: str, ledger: Ledger) -> list[Row]:
    """Once the old link is read, it may be removed."""
    if path is None:
        return []
    try:
        folders = state_dirs(path)
    except InputError:
        if ledger.fact("replaced", "") == repr(path):
            return []
        raise
    if any(_is_of_link(folder, link_id) for folder in folders):
        raise InputError(f"input.replaces names {path}, which is this link itself; name the old one")
    return [row for folder in folders for row in used_by(folder)]


def _of_sites_around(folder: Path, link_id: str) -> list[Row]:
    """`init` puts the input within the site, so an old link's input often lies next to its state."""
    folders = [site / "state" for site in (folder, folder.parent)]
    old = [each for each in folders if is_visible_file(each / FOLDER / DATABASE) and not _is_of_link(each, link_id)]
    return [row for each in old for row in used_by(each)]


def _is_of_link(state_dir: Path, link_id: str) -> bool:
    return is_visible_file(state_dir / LINK) and _link_id(state_dir) == link_id
