"""Files that libsndfile would read only part of, with no word of it."""

import os
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

HEAD_BYTES = 4096
LARGEST_WAV = 2**32 - 2**16
_OGG_FIRST_PAGE, _OGG_OTHER_PAGE = b"OggS\0\2", b"OggS\0\0"


def missing_length(head: bytes) -> int:
    """Where a WAV header has 0 for the length, as a program leaves it that writes to a pipe; or 0."""
    data = head.find(b"data", 12) if head.startswith(b"RIFF") else -1
    return data + 4 if data > 0 and head[data + 4 : data + 8] == bytes(4) else 0


def copied(stream: IO[bytes], copy: IO[bytes]) -> IO[bytes]:
    """The rest of a stream, or one WAV file of an archive, as a file that can be read at any place."""
    head = stream.read(8)
    if stream.seekable() and stream.tell() > 8 and head.startswith(b"RIFF"):
        copy.write(head + stream.read(int.from_bytes(head[4:], "little")))
    else:
        copy.write(head)
        shutil.copyfileobj(stream, copy)
    size, _ = copy.tell(), copy.seek(0)
    if place := missing_length(copy.read(HEAD_BYTES)):
        copy.seek(place)
        copy.write(min(size - place - 4, LARGEST_WAV).to_bytes(4, "little"))
    copy.seek(0)
    return copy


def is_chained_ogg(file: IO[bytes]) -> bool:
    """Whether a new stream starts after the first has got going."""
    file.seek(0)
    tail, going = b"", False
    while block := file.read(2**20):
        block = tail + block
        start = 0 if going else block.find(_OGG_OTHER_PAGE)
        if (going := start >= 0) and block.find(_OGG_FIRST_PAGE, start) >= 0:
            return True
        tail = block[-5:]
    return False


def _mp3_start(file: IO[bytes]) -> tuple[bytes, bool]:
    """The first bytes of its frames, less any tag that gives their length; and whether that tag was right."""
    size, _ = file.seek(0, os.SEEK_END), file.seek(0)
    start, head = 0, file.read(10)
    if head.startswith(b"ID3"):
        start = 10 + sum(byte << 7 * place for place, byte in enumerate(head[:5:-1]))
    file.seek(start)
    head = file.read(HEAD_BYTES)
    tag = max(head.find(name, 0, 48) for name in (b"Xing", b"Info"))
    if tag < 0:
        return head, False
    claimed = int.from_bytes(head[tag + 12 : tag + 16], "big")
    return head[:tag] + bytes(4) + head[tag + 4 :], size - start < 1.01 * claimed + HEAD_BYTES


@contextmanager
def unmeasured_mp3(file: IO[bytes]) -> Iterator[int | None]:
    """A pipe that gives an MP3 file, if its header does not say how long it is. Close the pipe in the block.

    From a file, libsndfile would guess the length from the first frame's bit rate, and stop there.
    """
    head, is_measured = _mp3_start(file)
    if is_measured:
        yield None
        return
    reading, writing = os.pipe()

    def feed() -> None:
        with suppress(OSError), open(writing, "wb") as pipe:
            pipe.write(head)
            shutil.copyfileobj(file, pipe)

    feeder = threading.Thread(target=feed, daemon=True)
    feeder.start()
    try:
        yield reading
    finally:
        feeder.join()
