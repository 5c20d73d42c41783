"""What a link that is replaced has used, read from its own state."""

import hashlib
import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from common.errors import InputError
from common.files import is_visible_file
from common.party import Party
from common.pool.store import LINK
from common.sources.fingerprint_file import Row, connect, read_rows
from common.sources.ledger import DATABASE, FOLDER
from common.sources.other_links import COPY, add_rows

NAME = "name"  # the ledger's fact that says what its link is called in files of fingerprints


def state_dirs(path: Path) -> list[Path]:
    """Those of a link's folder, a site's folder or its config.toml; or the state folder itself."""
    folder = path.parent if is_visible_file(path) else path
    places = [folder, folder / "state", *(folder / party / "state" for party in Party)]
    found = [each for each in places if is_visible_file(each / LINK) or is_visible_file(each / FOLDER / DATABASE)]
    if not found:
        raise InputError(
            f"found no state of a link to replace in {path}; name the old link's folder, its site's or its state_dir, "
            "which this user must be able to read. If that is lost, name none, and never send its records again"
        )
    return found


def used_by(state_dir: Path) -> list[Row]:
    """The fingerprints of that site's input, and all that it knew of other links."""
    path = state_dir / FOLDER / DATABASE
    try:
        path.stat()
        with closing(connect(path, wait_seconds=1)) as db:
            if not db.execute("PRAGMA user_version").fetchone()[0]:
                raise FileNotFoundError
            rows = db.execute("SELECT * FROM fingerprints ORDER BY id").fetchall()
            named = db.execute("SELECT value FROM facts WHERE name = ?", (NAME,)).fetchone()
    except FileNotFoundError:  # it never opened an input
        rows, named = [], None
    except (OSError, sqlite3.Error) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise InputError(
            f"cannot read what the replaced link has used, in {path}: {cause}; stop its daemon, and let this user read "
            "the file. If it is damaged, remove it together with all input that the link may have read"
        ) from None
    # A ledger without a name is older than any with one.
    name = named[0] if named else "0 " + hashlib.sha256(repr(rows[:1]).encode()).hexdigest()[:16]
    return [Row(name, *row) for row in rows] + read_rows(state_dir / FOLDER / COPY)


def hand_down(rows: Sequence[Row], state_dir: Path) -> None:
    """To a site whose daemon has yet to start."""
    if rows:
        (state_dir / FOLDER).mkdir(mode=0o700)
        add_rows(state_dir / FOLDER / COPY, rows)
