"""What POSIX has and Windows lacks."""

import os


def _seek_and_read(descriptor: int, size: int, offset: int) -> bytes:
    """As good as `pread` where no other process shares the descriptor."""
    place = os.lseek(descriptor, 0, os.SEEK_CUR)
    try:
        os.lseek(descriptor, offset, os.SEEK_SET)
        return os.read(descriptor, size)
    finally:
        os.lseek(descriptor, place, os.SEEK_SET)


pread = getattr(os, "pread", _seek_and_read)
