"""A stand-in for `os.pread`, which POSIX has and Windows lacks."""

import os


def _seek_and_read(descriptor: int, size: int, offset: int) -> bytes:
    """Read at an offset, and put the file's position back. No other process may share the descriptor."""
    place = os.lseek(descriptor, 0, os.SEEK_CUR)
    try:
        os.lseek(descriptor, offset, os.SEEK_SET)
        return os.read(descriptor, size)
    finally:
        os.lseek(descriptor, place, os.SEEK_SET)


pread = getattr(os, "pread", _seek_and_read)
