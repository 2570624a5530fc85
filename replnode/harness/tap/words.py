"""Shows the words of a command as redis-cli would read them back.

A word is put in quotes only where it needs them. The result is always printable ASCII.
"""

import re
from collections.abc import Callable, Iterable

from replnode.resp.quoting import quote

Write = Callable[[str], object]

PIECE_BYTES = 48 * 1024  # a multiple of three, so that pieces of base64 join up
_PLAIN = re.compile(rb"""[^\x00-\x20\x7f-\xff"'\\]+""")


def show_words(words: Iterable[bytes]) -> str:
    pieces: list[str] = []
    write_words(pieces.append, words)
    return "".join(pieces)


def write_words(write: Write, words: Iterable[bytes]) -> None:
    for index, word in enumerate(words):
        if index:
            write(" ")
        write_word(write, word)


def write_word(write: Write, word: bytes) -> None:
    """A long word goes out in pieces, since its quoted form can be four times its size."""
    is_plain = _PLAIN.fullmatch(word) is not None
    if len(word) <= PIECE_BYTES:
        write((word if is_plain else quote(word)).decode())
        return
    write("" if is_plain else '"')
    for start in range(0, len(word), PIECE_BYTES):
        piece = word[start : start + PIECE_BYTES]
        write((piece if is_plain else quote(piece)[1:-1]).decode())
    write("" if is_plain else '"')
