"""Handlers read numbers and timeouts with these functions, which raise Redis's own errors."""

import math

from replnode.resp.numbers import INT64_MAX, INT64_MIN, parse_float, parse_int
from replnode.resp.replies import CommandError, text

SYNTAX_ERROR = "ERR syntax error"
NOT_AN_INTEGER = "ERR value is not an integer or out of range"
NOT_A_FLOAT = "ERR value is not a valid float"
NO_SUCH_KEY = "ERR no such key"


def wrong_subcommand(args: list[bytes]) -> CommandError:
    return CommandError(
        f"ERR unknown subcommand or wrong number of arguments for '{text(args[1][:128])}'. "
        f"Try {text(args[0]).upper()} HELP."
    )


def wrong_arity(name: str) -> CommandError:
    return CommandError(f"ERR wrong number of arguments for '{name}' command")


def integer(data: bytes | bytearray, error: str = NOT_AN_INTEGER) -> int:
    number = parse_int(data)
    if number is None:
        raise CommandError(error)
    return number


def integer_between(
    data: bytes, low: int = INT64_MIN, high: int = INT64_MAX, error: str | None = None
) -> int:
    number = integer(data, error or NOT_AN_INTEGER)
    if not low <= number <= high:
        raise CommandError(
            error or f"ERR value is out of range, value must between {low} and {high}"
        )
    return number


def non_negative(data: bytes, error: str = "ERR value is out of range, must be positive") -> int:
    return integer_between(data, 0, error=error)


def double(data: bytes | bytearray, error: str = NOT_A_FLOAT) -> float:
    number = parse_float(data)
    if number is None:
        raise CommandError(error)
    return number


def timeout_from_seconds(data: bytes, now_ms: int) -> int:
    """A blocking command's timeout, in milliseconds. Zero means none."""
    milliseconds = double(data, "ERR timeout is not a float or out of range") * 1000
    return _checked_timeout(math.ceil(max(-1.0, min(milliseconds, 2.0**63))), now_ms)


def timeout_from_milliseconds(data: bytes, now_ms: int) -> int:
    return _checked_timeout(integer(data, "ERR timeout is not an integer or out of range"), now_ms)


def _checked_timeout(timeout_ms: int, now_ms: int) -> int:
    if timeout_ms < 0:
        raise CommandError("ERR timeout is negative")
    if timeout_ms > INT64_MAX - now_ms:
        raise CommandError("ERR timeout is out of range")
    return timeout_ms
