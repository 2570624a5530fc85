"""The recent part of the replication stream, shared by all replicas.

An offset counts the bytes before it, so a replica that has applied `n` bytes reads on from `n`.
(PSYNC and INFO number bytes from one, and add one to these.)
"""

BLOCK_BYTES = 16 * 1024


class Backlog:
    """Full blocks, by number, and then a tail that writers append to directly."""

    __slots__ = ("_blocks", "_origin", "_tail_start", "start", "tail")

    def __init__(self, offset: int) -> None:
        self.start = offset
        self.tail = bytearray()
        self._origin = offset  # where block 0 starts
        self._tail_start = offset
        self._blocks: dict[int, bytes] = {}

    def __len__(self) -> int:
        return self.end - self.start

    @property
    def end(self) -> int:
        return self._tail_start + len(self.tail)

    def read(self, offset: int, limit_bytes: int) -> bytes:
        """Some of the bytes from `offset` on: at least one if there is any, at most the limit."""
        if offset >= self._tail_start:
            skip = offset - self._tail_start
            return bytes(self.tail[skip : skip + limit_bytes])
        stop = min(offset + limit_bytes, self._tail_start)
        first, skip = divmod(offset - self._origin, BLOCK_BYTES)
        last = (stop - 1 - self._origin) // BLOCK_BYTES
        joined = b"".join([self._blocks[number] for number in range(first, last + 1)])
        return joined[skip : skip + stop - offset]

    def seal(self) -> None:
        """Move the tail's full blocks out of it."""
        count = len(self.tail) // BLOCK_BYTES
        first = (self._tail_start - self._origin) // BLOCK_BYTES
        with memoryview(self.tail) as view:
            for index in range(count):
                start = index * BLOCK_BYTES
                self._blocks[first + index] = bytes(view[start : start + BLOCK_BYTES])
        del self.tail[: count * BLOCK_BYTES]
        self._tail_start += count * BLOCK_BYTES

    def trim(self, size_bytes: int, oldest_cursor: int) -> None:
        """Drop the blocks that neither the last `size_bytes` nor any replica needs."""
        keep_from = min(self.end - size_bytes, oldest_cursor, self._tail_start)
        while self.start + BLOCK_BYTES <= keep_from:
            del self._blocks[(self.start - self._origin) // BLOCK_BYTES]
            self.start += BLOCK_BYTES
