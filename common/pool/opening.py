"""Opens pool.sqlite. A file of an earlier format, or one whose structure is damaged, is first rebuilt."""

from contextlib import closing, suppress
from pathlib import Path

import structlog

from qkdpost.common.errors import StoreError
from qkdpost.common.pool import migration
from qkdpost.common.pool.database import Damaged, Database, named_errors
from qkdpost.common.pool.file_format import FORMAT_VERSION, Contents, read_contents
from qkdpost.common.pool.rebuild import ReadableRows, rebuild
from qkdpost.common.pool.state import Purpose
from qkdpost.common.pool.state_folder import StateFolder
from qkdpost.common.reports import BlockReport

log = structlog.get_logger()


def open_database(folder: Path, state_folder: StateFolder) -> tuple[Database, Contents]:
    """It reads the state and the secrets, and none of the key."""
    database = Database(folder)
    try:
        with named_errors(folder):
            database.start()
            database.check_tables()
            contents = checked_contents(database)
        state_folder.check_generation(contents.state.generation)
    except BaseException:
        database.close()
        raise
    return database, contents


def checked_contents(database: Database) -> Contents:
    contents, is_whole = read_contents(database.read_row)
    if contents is None or not is_whole:
        raise Damaged(database.folder, "a copy of its state or secrets is bad")
    return contents


def rebuild_database(folder: Path, state_folder: StateFolder, sign: str, known: Contents | None = None) -> None:
    """A running daemon passes what it has `known` since its last commit, which is then not sought in the file."""
    with named_errors(folder), closing(Database(folder)) as database:
        with suppress(Damaged):
            database.start()
        rows = ReadableRows(database.file, FORMAT_VERSION)
        if contents := known or read_contents(rows.read_row)[0]:
            state_folder.check_generation(contents.state.generation)
            before = contents.state.ledger[Purpose.DAMAGED]
            rebuild(folder, contents, rows)
            lost_bits = contents.state.ledger[Purpose.DAMAGED] - before
            log.warning("rebuilt the key pool", reason=sign, lost_bits=lost_bits)
        elif database.version == 1 and (contents := _format_1(database)):
            state_folder.check_generation(contents.state.generation)
            rows = ReadableRows(database.file, 1)
            reports = [BlockReport.model_validate_json(blob[4:]) for blob in rows.reports.values()]
            migration.from_format_1(contents.state, reports)
            rebuild(folder, contents, rows)
            log.info("converted the key pool", format=FORMAT_VERSION)
        elif database.is_ours and database.version > FORMAT_VERSION:
            raise StoreError(
                f"the key pool in {folder} has the newer format {database.version}, and this qkdpost reads up to "
                f"{FORMAT_VERSION}; upgrade qkdpost"
            )
        else:
            raise StoreError(
                f"the key pool in {folder} is damaged (its state or its secrets are lost) and was left as it is; an "
                "older copy would repeat pads, so start a new link with `qkdpost init`, and name each old site in its "
                "input.replaces"
            )


def _format_1(database: Database) -> Contents | None:
    with suppress(Damaged), named_errors(database.folder):
        return migration.read_format_1(database)
    return None
