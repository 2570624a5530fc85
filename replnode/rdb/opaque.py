"""Step over data that a node cannot hold: Redis 8's arrays, and whatever belongs to a module.

A module tags each field that it saves, so its data can be passed without knowing the module.
"""

import string

from replnode.rdb.format import VALKEY_VERSION, Kind, RdbError, Unsupported
from replnode.rdb.source import Reading, Source

NAME_LETTERS = string.ascii_uppercase + string.ascii_lowercase + string.digits + "-_"

MODULE_END, MODULE_SIGNED, MODULE_UNSIGNED, MODULE_FLOAT, MODULE_DOUBLE, MODULE_STRING = range(6)
ARRAY_STRING, ARRAY_INTEGER, ARRAY_DOUBLE, ARRAY_SHORT_STRING = range(4)
METADATA_MAY_BE_IGNORED = 1  # a flag in the low bits of a metadata class


def is_opaque(kind: int, version: int) -> bool:
    if kind == Kind.ARRAY:
        return version != VALKEY_VERSION
    return kind in (Kind.MODULE, Kind.MODULE_PRERELEASE)


def read_type_name(source: Source, kind: int) -> Reading[str]:
    """The start of an opaque value. The name is the one that TYPE gives."""
    return "array" if kind == Kind.ARRAY else _module_name((yield from source.length()))


def refusal(kind: int, type_name: str) -> Unsupported:
    if kind == Kind.ARRAY:
        return Unsupported("Arrays are not supported: found data of type 'array'")
    return Unsupported(f"Modules are not supported: found data of module type '{type_name}'")


def skip_value(source: Source, kind: int, type_name: str) -> Reading[None]:
    """The rest of an opaque value."""
    if kind == Kind.MODULE_PRERELEASE:  # its fields have no tags
        raise refusal(kind, type_name)
    yield from _skip_array(source) if kind == Kind.ARRAY else _skip_module_fields(source)


def skip_module_record(source: Source) -> Reading[str]:
    """A module's record that belongs to no key. Returns the module's name."""
    name = _module_name((yield from source.length()))
    yield from _skip_module_fields(source)
    return name


def skip_key_metadata(source: Source) -> Reading[str | None]:
    """What modules attached to the next key. Returns the name of a class that must not be lost."""
    required = None
    for _ in range((yield from source.length())):
        spec = yield from source.integer(4)
        if not spec & METADATA_MAY_BE_IGNORED:
            required = _letters(spec >> 8, 4)
        yield from _skip_module_fields(source)
    return required


def _module_name(module_id: int) -> str:
    return _letters(module_id >> 10, 9)


def _letters(number: int, count: int) -> str:
    return "".join(NAME_LETTERS[number >> 6 * place & 63] for place in reversed(range(count)))


def _skip_module_fields(source: Source) -> Reading[None]:
    while (tag := (yield from source.length())) != MODULE_END:
        if tag in (MODULE_SIGNED, MODULE_UNSIGNED):
            yield from source.length()
        elif tag in (MODULE_FLOAT, MODULE_DOUBLE):
            yield from source.take(4 if tag == MODULE_FLOAT else 8)
        elif tag == MODULE_STRING:
            yield from source.string()
        else:
            raise RdbError(f"Unknown field type {tag} in a module's data")


def _skip_array(source: Source) -> Reading[None]:
    count = yield from source.length()
    if (yield from source.length()):
        yield from source.length()  # where the next insertion goes
    for _ in range(count):
        yield from source.length()  # the index
        tag = yield from source.length()
        if tag in (ARRAY_STRING, ARRAY_SHORT_STRING):
            yield from source.string()
        elif tag in (ARRAY_INTEGER, ARRAY_DOUBLE):
            yield from source.take(8)
        else:
            raise RdbError(f"Unknown element type {tag} in an array")
