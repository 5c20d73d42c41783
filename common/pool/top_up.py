"""Fresh pre-shared key for a running link: a file that an operator carries to both sites.

It waits in the state folder until both daemons have the same one, and then enters the pools like the key of a block.
It names its link, because on a second link it would give the same pads again.
"""

import hashlib
import os
from functools import lru_cache
from pathlib import Path

from qkdpost.common.errors import InputError
from qkdpost.common.files import erase_file, os_errors, write_private
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.pool.changes import PreSharedKey
from qkdpost.common.pool.policy import MAX_PRE_SHARED_BITS, MIN_PRE_SHARED_BITS
from qkdpost.common.pool.state_folder import LINK

MAGIC = b"qkdpost top-up 1\n"
ID_BYTES = 16
CHECKSUM_BYTES = 32
STAGED = "top-up"


def create(path: Path, bits: int, state_dir: Path) -> None:
    if not MIN_PRE_SHARED_BITS <= bits <= MAX_PRE_SHARED_BITS:
        raise InputError(f"a top-up holds {MIN_PRE_SHARED_BITS:,} to {MAX_PRE_SHARED_BITS:,} bits, not {bits:,}")
    body = _header(state_dir) + os.urandom(ID_BYTES + bits // 8)
    write_private(path, body + hashlib.sha256(body).digest())


def read(path: Path, state_dir: Path) -> PreSharedKey:
    header = _header(state_dir)
    with os_errors(f"cannot read {path}"), path.open("rb") as file:
        data = file.read(len(header) + ID_BYTES + MAX_PRE_SHARED_BITS // 8 + CHECKSUM_BYTES)
    body, checksum = data[:-CHECKSUM_BYTES], data[-CHECKSUM_BYTES:]
    if not body.startswith(MAGIC) or hashlib.sha256(body).digest() != checksum:
        raise InputError(f"{path} is damaged, or was not made by `qkdpost top-up create`")
    if not body.startswith(header):
        raise InputError(f"{path} was made for another link")
    return PreSharedKey(Bits.from_bytes(body[len(header) + ID_BYTES :]), body[len(header) :][:ID_BYTES])


def stage(path: Path, state_dir: Path) -> PreSharedKey:
    top_up = read(path, state_dir)
    if not (state_dir / STAGED).exists():
        write_private(state_dir / STAGED, path.read_bytes())
    elif read(state_dir / STAGED, state_dir).top_up_id != top_up.top_up_id:
        raise InputError(f"another top-up waits in {state_dir / STAGED}; add that one at the other site, or delete it")
    return top_up


def staged_id(state_dir: Path, used_ids: list[str]) -> bytes:
    """Of the top-up that waits here; empty if none does. One that is in the pool already is erased."""
    try:
        file = (state_dir / STAGED).stat()
    except FileNotFoundError:
        return b""
    top_up_id = _checked_id(state_dir, (file.st_ino, file.st_size, file.st_ctime_ns))
    if top_up_id.hex() not in used_ids:
        return top_up_id
    erase_file(state_dir / STAGED)
    return b""


@lru_cache(2)
def _checked_id(state_dir: Path, version: tuple[int, int, int]) -> bytes:
    """Every block asks, and the file may be large. So each `version` of it is read once."""
    return read(state_dir / STAGED, state_dir).top_up_id


def _header(state_dir: Path) -> bytes:
    with os_errors(f"cannot read the key pool in {state_dir}"):
        return MAGIC + (state_dir / LINK).read_bytes()
