"""Reads the name and flags on a script's first line, and prepares the text that Lua is given."""

import re

from replnode.engine.table import (
    DENYOOM,
    MAY_REPLICATE,
    NO_MANDATORY_KEYS,
    NOSCRIPT,
    READONLY,
    SKIP_MONITOR,
    STALE,
    WRITE,
)
from replnode.resp.quoting import split_words
from replnode.resp.replies import CommandError, text
from replnode.resp.requests import Args

KNOWN_FLAGS = ("no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys")
BAD_NAME = (
    "Library names can only contain letters, numbers, or underscores(_) and must be at least one "
    "character long"
)

# None for a script without a shebang, which is judged by the commands that it turns out to run.
Flags = frozenset[str] | None

_TOKENS = re.compile(
    rb"""
      (?:--)?\[(=*)\[.*?(?:\]\1\]|\Z)  # a long string or comment
    | --[^\r\n]*
    | "(?:[^"\\]|\\.)*+"? | '(?:[^'\\]|\\.)*+'?
    | \breturn\s++(?P<call>(?:(?:redis|server)\.\w+|cjson\.(?:en|de)code)\s*+\()
    | (?P<open>\() | (?P<close>\))
    """,
    re.VERBOSE | re.DOTALL,
)


def script_flags(source: bytes) -> Flags:
    if not source.startswith(b"#!"):
        return None
    if b"\n" not in source:
        raise CommandError("ERR Invalid script shebang")
    engine, *options = _shebang_words(source, "ERR Invalid engine in script shebang")
    if engine != "#!lua":
        raise CommandError(f"ERR Unexpected engine in script shebang: {engine}")
    flags: list[str] = []
    for option in options:
        if not option.startswith("flags="):
            raise CommandError(f"ERR Unknown lua shebang option: {option}")
        listed = option.removeprefix("flags=")
        for flag in listed.split(",") if listed else ():
            if flag not in KNOWN_FLAGS:
                raise CommandError(f"ERR Unexpected flag in script shebang: {flag}")
            flags.append(flag)
    return frozenset(flags)


def allows_oom(flags: Flags) -> bool:
    return flags is not None and not flags.isdisjoint(("allow-oom", "no-writes"))


def library_name(source: bytes) -> bytes:
    if not source.startswith(b"#!"):
        raise CommandError("ERR Missing library metadata")
    if b"\n" not in source:
        raise CommandError("ERR Invalid library metadata")
    engine, *options = _shebang_words(source, "ERR Invalid library metadata")
    name = None
    for option in options:
        if option[:5].lower() != "name=":
            raise CommandError(f"ERR Invalid metadata value given: {option}")
        if name is not None:
            raise CommandError("ERR Invalid metadata value, name argument was given multiple times")
        name = option[5:]
    if name is None:
        raise CommandError("ERR Library name was not given")
    if not re.fullmatch(r"\w+", name, re.ASCII):
        raise CommandError(f"ERR {BAD_NAME}")
    if engine.lower() != "#!lua":
        raise CommandError(f"ERR Engine '{engine[2:]}' not found")
    return name.encode()


def without_shebang(source: bytes) -> bytes:
    """The newline stays, so that lines keep their numbers."""
    return source[source.index(b"\n") :] if source.startswith(b"#!") else source


def without_api_tail_calls(code: bytes) -> bytes:
    """`return redis.call(...)` as `return (redis.call(...))`.

    Our API is written in Lua, so a tail call to it would drop the frame whose line an error must
    name. These functions return at most one value, so the parentheses change nothing else.
    """
    pieces, copied = [], 0
    unclosed: list[bool] = []  # for each open parenthesis, whether we added one before its call
    for token in _TOKENS.finditer(code):
        if token["open"]:
            unclosed.append(False)
        elif token["call"]:
            unclosed.append(True)
            pieces += [code[copied : token.start("call")], b"("]
            copied = token.start("call")
        elif token["close"] and unclosed and unclosed.pop():
            pieces += [code[copied : token.end()], b")"]
            copied = token.end()
    return b"".join([*pieces, code[copied:]])


def command_flags(args: Args, flags: Flags) -> int:
    """The flags by which the gate judges a request: what its script declares itself to be."""
    bits = NOSCRIPT | SKIP_MONITOR | NO_MANDATORY_KEYS
    if is_read_only_form(args):
        bits |= READONLY
    if flags is None:
        return bits | STALE | (0 if bits & READONLY else MAY_REPLICATE)
    if "no-writes" not in flags:
        bits |= WRITE
    if "allow-stale" in flags:
        bits |= STALE
    return bits if allows_oom(flags) else bits | DENYOOM


def is_read_only_form(args: Args) -> bool:
    """Whether the request is EVAL_RO, EVALSHA_RO or FCALL_RO."""
    return args[0][-3:-2] == b"_"


def _shebang_words(source: bytes, error: str) -> list[str]:
    try:
        return [text(word) for word in split_words(source[: source.index(b"\n")])]
    except ValueError:
        raise CommandError(error) from None
