"""Writing and erasing files that hold secrets, and saying why a file cannot be used."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qkdpost.common.errors import InputError, QkdpostError


@contextmanager
def os_errors(failure: str, kind: type[QkdpostError] = InputError) -> Iterator[None]:
    """Turns an OSError into our own error: `failure`, and then the system's reason."""
    try:
        yield
    except OSError as error:
        raise kind(f"{failure}: {error.strerror}") from None


def write_private(path: Path, data: bytes) -> None:
    """Makes a new file that only its owner can read. It appears whole or not at all, and replaces nothing."""
    if path.exists():
        raise InputError(f"{path} exists already, and was left as it is; choose another name")
    replace_private(path, data)


def replace_private(path: Path, data: bytes) -> None:
    """The same, but in place of the file that is there."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.rename(path)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def erase_file(path: Path) -> None:
    """Removes a file, and overwrites the blocks that it had."""
    with path.open("r+b") as file:
        size = path.stat().st_size
        path.unlink()  # first, so that a crash leaves no half-erased file behind
        file.write(bytes(size))
        file.flush()
        os.fsync(file.fileno())
