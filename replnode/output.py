"""Makes text safe to show: no password that we were given, and no control character.

Whatever takes in a password hands it to `keep_secret`. Whatever writes text for people to read
(the log, a report, a JUnit file) passes each line through `printable`. The command line also calls
`guard_standard_streams`, which covers the messages that we do not word ourselves, such as
argparse's and Python's.

Data that the user asked for is not such text. A key that `tail` prints stays exact, and so does the
JSON that a subcommand hands to a program.
"""

import json
import os
import re
import sys
from collections.abc import Callable, Iterable
from typing import Any, TextIO, cast
from urllib.parse import quote, unquote

REDACTED = "(redacted)"

_MAX_SECRETS = 128
_MAX_SECRET_CHARS = 512
# From this length on, a password is hidden even inside a longer word.
_UNMISTAKABLE_CHARS = 12
# Tools wait for log lines that hold these words, and people choose them as passwords for tests.
_OWN_WORDS = re.compile(
    r".{1,3}|\d{1,5}|master|replica|slave|primary|redis|valkey|replnode|sentinel|default|"
    r"password|pass|auth|user|node|server|client|sync|replication|cluster",
    re.DOTALL,
)
# A password may hold any character, so it runs to the last `@`.
_PASSWORD_IN_URL = re.compile(r"(://[^\s:/]{0,256}:)\S{1,1024}(?=@)")
_PASSWORD_IN_ADDRESS = re.compile(r"(?s)\S*?://(?:[^:\s]*:)?(.+)@|[^:\s]*:(\S+)@")
_NAMES_A_PASSWORD = re.compile(
    r"(?i)-a|[\w-]*(?:auth|pass|passwd|password)(?<!nopass)(?<!resetpass)"
)
_NAMED_PASSWORD = re.compile(rf"(?is)(?:{_NAMES_A_PASSWORD.pattern[4:]})[=:](.+)|>(\S+)")
# What follows may be the next option, or one of `conform`'s placeholders.
_NO_PASSWORD = re.compile(r"--[a-z-]+|\{\w+\}")

_secrets: dict[str, list[str]] = {}  # each with the patterns of its spellings, oldest first
_pattern: re.Pattern[str] | None = None


def keep_secret(password: str | bytes | None) -> None:
    """Hide this password from now on, also where it is escaped or percent-encoded."""
    global _pattern
    if not password:
        return
    secret = os.fsdecode(password)[:_MAX_SECRET_CHARS]
    known = _secrets.pop(secret, None)
    _secrets[secret] = known or [_pattern_for(spelling) for spelling in _spellings(secret)]
    if len(_secrets) > _MAX_SECRETS:
        del _secrets[next(iter(_secrets))]
    if not known:
        _pattern = None


def passwords_in(arguments: Iterable[str]) -> list[str]:
    """The passwords on a command line or a config line, even one that will be refused."""
    whole = list(arguments)
    found = []
    # One argument may hold several words: `--run "client --password PW"`.
    for words in (whole, [word.strip("'\"") for each in whole for word in each.split()]):
        for before, word in zip(["", *words], words, strict=False):
            if _NAMES_A_PASSWORD.fullmatch(before):
                found.append(word)
            elif joined := _NAMED_PASSWORD.fullmatch(word):
                found.append(joined[1] or joined[2])
            elif url := _PASSWORD_IN_ADDRESS.match(word):
                password = url[1] or url[2]
                found += [password, unquote(password, errors="surrogateescape")]
    return [each for each in dict.fromkeys(found) if each and not _NO_PASSWORD.fullmatch(each)]


def redacted(arguments: list[str]) -> list[str]:
    """A command line or a config line without its passwords, however short they are."""
    passwords = sorted(passwords_in(arguments), key=len, reverse=True)
    if not passwords:
        return arguments
    pattern = re.compile(
        rf"(?<![^\s'\"=:/>])(?:{'|'.join(map(re.escape, passwords))})(?![^\s'\"@])"
    )
    return [pattern.sub(REDACTED, argument) for argument in arguments]


def without_secrets(text: str) -> str:
    """`text` with every known password, and the password of any URL, replaced."""
    return _PASSWORD_IN_URL.sub(rf"\1{REDACTED}", _without_known_secrets(text))


def _without_known_secrets(text: str) -> str:
    global _pattern
    if _secrets:
        if _pattern is None:
            patterns = {pattern for patterns in list(_secrets.values()) for pattern in patterns}
            longest_first = sorted(patterns, key=len, reverse=True)
            _pattern = re.compile("|".join([re.escape(REDACTED), *longest_first]))
        text = _pattern.sub(REDACTED, text)
    return text


def printable(text: str, limit: int | None = None) -> str:
    """One line without passwords, in which whatever cannot be printed is escaped.

    Give `limit` rather than cutting the text first, since half a password is not recognised.
    """
    if limit is None:
        return _escaped(without_secrets(text))
    return _escaped(without_secrets(text[: limit + 8 * _MAX_SECRET_CHARS])[:limit])


def printable_lines(text: str) -> str:
    """Like `printable`, for text whose line breaks and tabs are meant."""
    return _escaped(without_secrets(text), keep="\n\t")


def guard_standard_streams(output_is_data: bool = False) -> None:
    """Escape control characters and hide passwords in all that is printed from now on.

    Standard output may quote the user's data, so only the passwords that we were given are hidden
    there. If `output_is_data` for a program, none are: a password such as `master` would spoil it.
    """

    def clean_output(text: str) -> str:
        return _escaped(text if output_is_data else _without_known_secrets(text), keep="\n\t")

    os.environ.setdefault("PYTHON_COLORS", "0")  # or argparse's colours would show as escapes
    if sys.stdout and not isinstance(sys.stdout, _Guarded):
        sys.stdout = cast(TextIO, _Guarded(sys.stdout, clean_output))
    if sys.stderr and not isinstance(sys.stderr, _Guarded):
        sys.stderr = cast(TextIO, _Guarded(sys.stderr, printable_lines))


def unguarded(stream: TextIO) -> TextIO:
    """The stream itself, for code that colours or redraws a line and calls `printable` itself."""
    return stream.stream if isinstance(stream, _Guarded) else stream


class _Guarded:
    def __init__(self, stream: TextIO, clean: Callable[[str], str]) -> None:
        self.stream, self._clean = stream, clean

    def write(self, text: str) -> int:
        self.stream.write(self._clean(text))
        return len(text)

    def writelines(self, lines: Iterable[str]) -> None:
        self.write("".join(lines))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


def _escaped(text: str, keep: str = "") -> str:
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in keep else ascii(c)[1:-1] for c in text)


def _spellings(secret: str) -> set[str]:
    data = secret.encode(errors="surrogateescape")
    as_bytes = repr(b"'\"" + data)[5:-1]
    return {
        secret,
        _escaped(secret),
        repr(secret)[1:-1],
        json.dumps(secret)[1:-1],
        quote(data, safe=""),
        as_bytes,
        as_bytes.replace("\\'", "'"),
        as_bytes.replace("\\'", "'").replace('"', '\\"'),  # as Redis quotes it
    }


def _pattern_for(spelling: str) -> str:
    literal = re.escape(spelling)
    if len(spelling) >= _UNMISTAKABLE_CHARS:
        return literal
    if _OWN_WORDS.fullmatch(spelling):
        after = r"(?<=['\"`])|(?<=(?i:auth|pass)[ :=])|(?<=password[ :=])"
        return rf"(?:{after}){literal}(?![^\s'\"`])"
    return rf"(?:(?<![^\W_])|(?<=\\[nrt])){literal}(?![^\W_])"
