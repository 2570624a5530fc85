"""A sorted table whose rows are strings of bytes of one width, each starting with its key.

The rows lie in chunks of a few kilobytes, so that any change moves little memory and the table
never has to be rebuilt. `native/_streams.pxi` has a twin of each function that searches them.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator

from replnode.native import loops

Chunks = list[bytearray]  # none is empty

CHUNK_BYTES = 4000


class Rows:
    __slots__ = ("chunks", "count", "key_bytes", "width")

    def __init__(self, width: int, key_bytes: int) -> None:
        self.width, self.key_bytes = width, key_bytes
        self.chunks: Chunks = []
        self.count = 0

    def copy(self) -> "Rows":
        twin = Rows(self.width, self.key_bytes)
        twin.chunks, twin.count = [chunk.copy() for chunk in self.chunks], self.count
        return twin

    def add(self, rows: bytes) -> int:
        """Add one row or several, except those whose keys are taken. Returns how many."""
        added = add_rows(self.chunks, self.width, self.key_bytes, rows)
        self.count += added
        return added

    def get(self, key: bytes) -> bytes | None:
        return find_row(self.chunks, self.width, key, False)

    def pop(self, key: bytes) -> bytes | None:
        row = find_row(self.chunks, self.width, key, True)
        if row is not None:
            self.count -= 1
        return row

    def replace_ends(self, keys: bytes, old: bytes, new: bytes) -> bool:
        """Change how the rows of some keys end. Stops with False at one that lacks `old`."""
        return replace_ends(self.chunks, self.width, self.key_bytes, keys, old, new)

    def last(self) -> bytes:
        """The last row, or no bytes."""
        return bytes(self.chunks[-1][-self.width :]) if self.chunks else b""

    def starting_at(self, key: bytes = b"") -> Iterator[bytes]:
        """The rows from a key on. The table must not change meanwhile."""
        index, start = locate_row(self.chunks, self.width, key)
        while index < len(self.chunks):
            chunk = bytes(self.chunks[index])
            for at in range(start, len(chunk), self.width):
                yield chunk[at : at + self.width]
            index, start = index + 1, 0


def rearrange(rows: bytes | bytearray, width: int, *parts: range | bytes) -> bytes:
    """New rows, each made of ranges of an old row's bytes and of constant bytes."""
    new_width = sum(map(len, parts))
    blank = b"".join(part if isinstance(part, bytes) else bytes(len(part)) for part in parts)
    result = bytearray(blank) * (len(rows) // width)
    target = 0
    for part in parts:
        for offset, source in enumerate(part if isinstance(part, range) else ()):
            result[target + offset :: new_width] = rows[source::width]
        target += len(part)
    return bytes(result)


def locate_row_in_python(chunks: Chunks, width: int, key: bytes) -> tuple[int, int]:
    """The chunk and the offset where a key's row is or belongs. That may be a chunk's end."""
    size = len(key)
    if not chunks or not size:
        return 0, 0
    index = max(bisect_right(chunks, key, key=lambda chunk: bytes(chunk[:size])) - 1, 0)
    chunk = chunks[index]
    starts = range(0, len(chunk), width)
    return index, width * bisect_left(starts, key, key=lambda at: bytes(chunk[at : at + size]))


def find_row_in_python(chunks: Chunks, width: int, key: bytes, remove: bool) -> bytes | None:
    index, at = locate_row_in_python(chunks, width, key)
    if not chunks or not chunks[index].startswith(key, at):
        return None
    row = bytes(chunks[index][at : at + width])
    if remove:
        del chunks[index][at : at + width]
        if not chunks[index]:
            del chunks[index]
    return row


def add_rows_in_python(chunks: Chunks, width: int, key_bytes: int, rows: bytes) -> int:
    added = 0
    for start in range(0, len(rows), width):
        row = rows[start : start + width]
        index, at = locate_row_in_python(chunks, width, row[:key_bytes])
        if chunks and chunks[index].startswith(row[:key_bytes], at):
            continue
        added += 1
        if not chunks or (index == len(chunks) - 1 and at == len(chunks[index]) >= CHUNK_BYTES):
            chunks.append(bytearray(row))  # rows mostly come in order, so leave full chunks behind
            continue
        chunk = chunks[index]
        chunk[at:at] = row
        if len(chunk) >= 2 * CHUNK_BYTES:
            half = len(chunk) // width // 2 * width
            chunks[index : index + 1] = chunk[:half], chunk[half:]
    return added


def replace_ends_in_python(
    chunks: Chunks, width: int, key_bytes: int, keys: bytes, old: bytes, new: bytes
) -> bool:
    for start in range(0, len(keys), key_bytes):
        key = keys[start : start + key_bytes]
        index, at = locate_row_in_python(chunks, width, key)
        end = slice(at + width - len(old), at + width)
        if not chunks or not chunks[index].startswith(key, at) or chunks[index][end] != old:
            return False
        chunks[index][end] = new
    return True


locate_row: Callable[[Chunks, int, bytes], tuple[int, int]] = locate_row_in_python
find_row: Callable[[Chunks, int, bytes, bool], bytes | None] = find_row_in_python
add_rows: Callable[[Chunks, int, int, bytes], int] = add_rows_in_python
replace_ends: Callable[[Chunks, int, int, bytes, bytes, bytes], bool] = replace_ends_in_python
if loops:
    locate_row, find_row = loops.locate_row, loops.find_row
    add_rows, replace_ends = loops.add_rows, loops.replace_ends
