"""Turns a command's syntax into the `arguments` of COMMAND DOCS."""

from collections.abc import Sequence

from replnode.commands.syntax.notation import Part, Shape
from replnode.resp.replies import Reply, SetReply

_TYPE_NAMES = {"str": "string", "int": "integer", "float": "double", "time": "unix-time"}
_GROUP_TYPES = {Shape.SEQUENCE: b"block", Shape.CHOICE: b"oneof"}

Argument = dict[bytes, Reply]


def describe_arguments(parts: Sequence[Part]) -> list[Reply]:
    """A word that leads a required value or choice becomes that argument's `token`."""
    described: list[Reply] = []
    rest = list(parts)
    while rest:
        part = rest.pop(0)
        is_plain_word = part.shape is Shape.WORD and not (part.optional or part.repeats)
        if is_plain_word and rest and _takes_token(rest[0]):
            described.append(_describe(rest.pop(0), token=part.text))
        else:
            described.append(_describe(part))
    return described


def _takes_token(part: Part) -> bool:
    return part.shape in (Shape.VALUE, Shape.CHOICE) and not part.optional


def _describe(part: Part, token: str | None = None) -> Argument:
    flags = ["optional"] * part.optional + ["multiple"] * part.repeats
    if part.shape is Shape.SEQUENCE and _leads_values(part.parts):
        word, *values = part.parts
        token = word.text
        flags += ["multiple_token"] * part.repeats
        part = values[0] if len(values) == 1 else Part(Shape.SEQUENCE, parts=tuple(values))
        flags += ["multiple"] * part.repeats
    elif part.shape is Shape.WORD:
        token = part.text
    argument: Argument = {b"name": _name(part, token).encode()}
    if part.shape is Shape.WORD:
        argument[b"type"] = b"pure-token"
    elif part.shape is Shape.VALUE:
        argument[b"type"] = _TYPE_NAMES.get(part.type, part.type).encode()
        argument[b"display_text"] = part.text.encode()
    else:
        argument[b"type"] = _GROUP_TYPES[part.shape]
    if token is not None:
        argument[b"token"] = token.encode()
    if flags:
        argument[b"flags"] = SetReply(flags)
    if part.shape is Shape.SEQUENCE:
        argument[b"arguments"] = describe_arguments(part.parts)
    elif part.shape is Shape.CHOICE:
        argument[b"arguments"] = [_describe(each) for each in part.parts]
    return argument


def _leads_values(parts: Sequence[Part]) -> bool:
    return parts[0].shape is Shape.WORD and not parts[0].optional and _takes_token(parts[1])


def _name(part: Part, token: str | None) -> str:
    """Redis 7.0's `redis-cli` shows a value by this name. Those of groups are never shown."""
    if part.shape is Shape.VALUE:
        return part.text
    if token is not None:
        return token.lower() or "empty"
    return _name(part.parts[0], part.parts[0].text or None) + "-group"
