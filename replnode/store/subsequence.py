"""This finds the longest common subsequence of two strings, with a big integer for each row.

Row `i` describes the first `i` bytes of one string. Its bit `j` is clear where taking in byte
`j` of the other string lengthens the subsequence (Crochemore and others, 2001).
"""

from itertools import accumulate
from typing import NamedTuple


class Run(NamedTuple):
    """Bytes of the subsequence that are adjacent in both strings."""

    first_start: int
    second_start: int
    length: int


def common_runs(first: bytes, second: bytes) -> list[Run]:
    """The subsequence that Redis picks among equally long ones, last run first."""
    if not first or not second:
        return []
    rows = _rows(first, second)
    runs: list[Run] = []
    i, j = len(first), len(second)
    while i and j:
        length = 0
        while i and j and first[i - 1] == second[j - 1]:
            i, j, length = i - 1, j - 1, length + 1
        if length:
            runs.append(Run(i, j, length))
        elif rows[i][(j - 1) >> 3] >> ((j - 1) & 7) & 1:
            j -= 1  # dropping this byte of the second string costs nothing
        else:
            i -= 1
    return runs


def _rows(first: bytes, second: bytes) -> list[bytes]:
    backwards = second[::-1]
    places = {
        byte: int(backwards.translate(b"0" * byte + b"1" + b"0" * (255 - byte)), 2)
        for byte in set(first)
    }
    ones = (1 << len(second)) - 1

    def next_row(row: int, byte: int) -> int:
        matches = row & places[byte]
        return ((row + matches) | (row - matches)) & ones

    width = (len(second) + 7) // 8
    return [row.to_bytes(width, "little") for row in accumulate(first, next_row, initial=ones)]
