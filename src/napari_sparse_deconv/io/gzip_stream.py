"""Reading anywhere in a gzip stream, without unpacking it from its start each time."""

import threading
import zlib
from functools import lru_cache
from pathlib import Path
from typing import Any

_STRETCH = 2**20  # unpacked bytes between the places from which reading can go on
_MOST_PLACES = 2**10  # each holds about 100 kB
_READ = 2**16
_GZIP = 16 + zlib.MAX_WBITS


class GzipStream:
    def __init__(self, path: Path, start: int, size: int) -> None:
        self._path, self._lock = path, threading.Lock()
        self._stretch = max(_STRETCH, -(-size // _MOST_PLACES))
        self._places: list[tuple[int, Any]] = [(start, zlib.decompressobj(_GZIP))]
        self._last: tuple[int, bytes] = (-1, b"")

    def read(self, offset: int, size: int) -> bytes:
        """Fewer bytes if the stream ends early."""
        first, last = offset // self._stretch, (offset + size - 1) // self._stretch
        with self._lock:
            for number in range(len(self._places) - 1, first):
                self._unpacked(number)
            held = b"".join(map(self._unpacked, range(first, last + 1)))
        return held[offset - first * self._stretch :][:size]

    def _unpacked(self, number: int) -> bytes:
        if number != self._last[0]:
            position, state = self._places[number]
            state, parts, due = state.copy(), [], self._stretch
            with self._path.open("rb") as file:
                while due:
                    file.seek(position)
                    packed = file.read(_READ)
                    parts.append(state.decompress(packed, due))
                    position += len(packed) - len(state.unused_data or state.unconsumed_tail)
                    due -= len(parts[-1])
                    if not (packed or parts[-1]):
                        break
                    if state.eof:  # another stream may follow
                        file.seek(position)
                        if file.read(2) != b"\x1f\x8b":
                            break
                        state = zlib.decompressobj(_GZIP)
            if number == len(self._places) - 1:
                self._places.append((position, state))
            self._last = number, b"".join(parts)
        return self._last[1]


def gzip_stream(path: Path, start: int, size: int) -> GzipStream:
    """Of `size` bytes once unpacked. What was learnt of an unchanged file is kept."""
    return _stream(path, start, size, path.stat().st_mtime_ns, path.stat().st_size)


@lru_cache(2)
def _stream(path: Path, start: int, size: int, *stamp: int) -> GzipStream:
    return GzipStream(path, start, size)
