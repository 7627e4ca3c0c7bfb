"""What POSIX has and Windows lacks."""

import os
from contextlib import suppress
from typing import IO


def _seek_and_read(descriptor: int, size: int, offset: int) -> bytes:
    """As good as `pread` where no other process shares the descriptor."""
    place = os.lseek(descriptor, 0, os.SEEK_CUR)
    try:
        os.lseek(descriptor, offset, os.SEEK_SET)
        return os.read(descriptor, size)
    finally:
        os.lseek(descriptor, place, os.SEEK_SET)


pread = getattr(os, "pread", _seek_and_read)


def try_lock(file: IO[bytes]) -> bool:
    """Lock a file for as long as it is open. False if another has it, or there are no locks here."""
    with suppress(ImportError, OSError):
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False
