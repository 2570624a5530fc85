"""A peer's text, made safe for a terminal or an XML file."""

from collections.abc import Iterable

from replnode.output import printable as printable
from replnode.resp.quoting import quote


def show_words(words: Iterable[bytes]) -> str:
    """As redis-cli would read them back, in quotes only where they need them."""
    return " ".join(map(_show_word, words))


def _show_word(word: bytes) -> str:
    quoted = quote(word).decode()
    is_plain = word and len(quoted) == len(word) + 2 and " " not in quoted and "'" not in quoted
    return quoted[1:-1] if is_plain else quoted
