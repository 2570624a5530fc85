"""Turns the bytes of a config file into lines of words, and words back into a line."""

import codecs
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import BinaryIO

from replnode.config.errors import ConfigError
from replnode.resp import quoting
from replnode.resp.replies import raw, text

MAX_FILE_BYTES = 64 * 2**20
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLANKS = " \t\r\n\v\f"
_BARE_WORD = re.compile(r"[!#-&(-\[\]-~]+")


@dataclass(frozen=True, slots=True)
class Line:
    place: str
    """Such as `/etc/redis.conf:12`."""
    words: list[str]

    @property
    def name(self) -> str:
        return self.words[0].lower()


def read_text(file: BinaryIO, source: str) -> str:
    """Decode a whole file. Bytes that are not UTF-8 survive, as surrogate escapes."""
    data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise ConfigError(f"{source}: too large for a config file")
    encoding = _wide_encoding(data)
    try:
        return data.decode(encoding) if encoding else text(data)
    except UnicodeDecodeError as error:
        raise ConfigError(f"{source}: damaged {encoding} text at byte {error.start}") from None


def read_path(path: str) -> str:
    with open(path, "rb") as file:
        return read_text(file, path)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # A file starts with an ASCII character, so a NUL beside it means UTF-16 without a mark.
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else None


def split_lines(content: str) -> list[str]:
    """Lines without their endings or byte-order marks (joined files have several)."""
    lines = content.split("\n" if "\n" in content else "\r")
    if not lines[-1]:
        lines.pop()
    return [line.removeprefix("\ufeff").rstrip("\r") for line in lines]


def split_words(line: str) -> list[str]:
    """A comment has no words."""
    line = line.strip(_BLANKS)
    return [] if line.startswith("#") else unquote(line)


def unquote(words: str) -> list[str]:
    try:
        return [text(word) for word in quoting.split_words(raw(words))]
    except ValueError:
        raise ConfigError("Unbalanced quotes in configuration line") from None


def parse_lines(content: str, source: str) -> Iterator[Line]:
    for number, line in enumerate(split_lines(content), 1):
        try:
            words = split_words(line)
        except ConfigError as error:
            raise ConfigError(f"{source}:{number}: {error}") from None
        if words:
            yield Line(f"{source}:{number}", words)


def join_words(words: Iterable[str]) -> str:
    """One line of printable ASCII that splits into exactly these words."""
    return " ".join(
        word if _BARE_WORD.fullmatch(word) else text(quoting.quote(raw(word))) for word in words
    )
