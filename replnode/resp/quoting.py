"""Splits and quotes words by the rules that inline commands and redis.conf share."""

import re

_WORD = re.compile(
    rb"""([^ \t\r\n"']*+)(?: "((?:\\.|[^"\\])*+)"(?=\s|\Z) | '((?:\\'|[^'])*+)'(?=\s|\Z) | (?!["']))""",  # noqa: E501
    re.VERBOSE | re.DOTALL,
)
_SPACE = re.compile(rb"\s*")
_ESCAPE = re.compile(rb"\\(?:x([0-9a-fA-F]{2})|(.))", re.DOTALL)
_NAMED = {b"n": b"\n", b"r": b"\r", b"t": b"\t", b"b": b"\b", b"a": b"\a"}
_QUOTED = {
    **{code: f"\\x{code:02x}" for code in (*range(32), *range(127, 256))},
    **{value[0]: f"\\{name.decode()}" for name, value in _NAMED.items()},
    ord('"'): '\\"',
    ord("\\"): "\\\\",
}


def split_words(line: bytes) -> list[bytes]:
    """Raises ValueError for unbalanced quotes."""
    words = []
    position = 0
    while (space := _SPACE.match(line, position)) and space.end() < len(line):
        match = _WORD.match(line, space.end())
        if match is None:
            raise ValueError("unbalanced quotes")
        word, double, single = match.groups(b"")
        words.append(word + _ESCAPE.sub(_unescape, double) + single.replace(b"\\'", b"'"))
        position = match.end()
    return words


def quote(data: bytes) -> bytes:
    """Printable ASCII in double quotes, which `split_words` reads back as `data`."""
    return f'"{data.decode("latin-1").translate(_QUOTED)}"'.encode()


def _unescape(match: re.Match[bytes]) -> bytes:
    return bytes([int(match[1], 16)]) if match[1] else _NAMED.get(match[2], match[2])
