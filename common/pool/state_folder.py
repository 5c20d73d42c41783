"""The lock on the state folder, and its small files, which show a pool that was restored or copied."""

import fcntl
import os
from contextlib import suppress
from pathlib import Path

import structlog

from qkdpost.common.errors import StoreError
from qkdpost.common.pool.file_format import checksummed, verified

GENERATION_FILE = "witness"  # the number of the last transaction, twice; a restored database has a lower one
LINK = "link"  # the link's ID, for commands that run while the daemon holds the lock
IDENTITY_FILE = "seal"  # never written again, so that its inode and change time tell whether the folder was copied
GENERATION_BYTES = 8  # format 1 had these alone, with no checksum

log = structlog.get_logger()


class StateFolder:
    """Opening it locks out every other process, also while the database is being replaced."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = os.open(path, os.O_RDONLY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._generation_file = os.open(path / GENERATION_FILE, os.O_RDWR | os.O_CREAT, 0o600)
        except BaseException:
            os.close(self._lock)
            raise

    def close(self) -> None:
        os.close(self._generation_file)
        os.close(self._lock)

    def check_generation(self, generation: int) -> None:
        data = (self._path / GENERATION_FILE).read_bytes()
        halves = data[: len(data) // 2], data[len(data) // 2 :]
        copies = [data] if len(data) == GENERATION_BYTES else [verified(GENERATION_FILE, half) for half in halves]
        if any(copy and int.from_bytes(copy, "big") > generation for copy in copies):
            raise StoreError(
                f"the key pool in {self._path} was restored from an older copy, so its pads would repeat; "
                "put the newest copy back, or start a new link with `qkdpost init`, and name each old site in its "
                "input.replaces"
            )

    def note_generation(self, generation: int) -> None:
        """It needs no sync and may fail: a number that lags only notices fewer restores."""
        copy = checksummed(GENERATION_FILE, generation.to_bytes(GENERATION_BYTES, "big"))
        with suppress(OSError):
            os.pwrite(self._generation_file, 2 * copy, 0)

    def mend_link_file(self, link_id: str) -> None:
        """Its modification time stays, as that says when the link was made."""
        path = self._path / LINK
        if not path.exists():
            path.touch(mode=0o600)
        if path.read_bytes() != link_id.encode():
            facts = path.stat()
            path.write_text(link_id)
            os.utime(path, ns=(facts.st_atime_ns, facts.st_mtime_ns))
            log.warning("wrote a damaged file again", path=str(path))


def folder_identity(folder: Path) -> str:
    if not (folder / IDENTITY_FILE).exists():
        (folder / IDENTITY_FILE).touch(mode=0o600)
    facts = (folder / IDENTITY_FILE).stat()
    return f"{facts.st_ino}:{facts.st_ctime_ns}"
