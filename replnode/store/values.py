"""The Python types that hold each type of Redis value.

| Redis type | Python type |
| --- | --- |
| string | `bytes`; `bytearray` once it has been changed in place |
| list | `List` |
| set | `Set` |
| hash | `Hash` |
| zset | `SortedSet` |
| stream | `Stream` |

Sets and hashes are dicts so that `positions` can scan and sample them. Test a type with
`type(value) is Hash`. A list, set, hash or sorted set that is not in use may be stored as `Packed`,
which a command never sees: the database unpacks it when it is looked up.
"""

from replnode.store.lists import List as List
from replnode.store.sorted_set import SortedSet
from replnode.store.stream import Stream


class Set(dict[bytes, None]):
    __slots__ = ()


class Hash(dict[bytes, bytes]):
    # Field to Unix milliseconds. A class default, so a hash without any pays nothing.
    deadlines: dict[bytes, int] | None = None


class Packed(bytes):
    """A collection in the form that it has in an RDB file. Only the compiled loops make one.

    Its bytes are a byte of flags, the RDB's type byte, the earliest field deadline if it has any
    (8 bytes), and the encoded value. `packed.py` says when a collection is in this form.
    """

    __slots__ = ()

    # The low two bits of the flags tell the type.
    TYPES = (List, Set, Hash, SortedSet)
    HAS_DEADLINES = 4
    COMPRESSED = 8
    USED_BEFORE = 16

    @property
    def earliest_deadline_ms(self) -> int | None:
        return int.from_bytes(self[2:10], "little") if self[0] & self.HAS_DEADLINES else None


String = bytes | bytearray
Value = bytes | bytearray | List | Set | Hash | SortedSet | Stream
Stored = Value | Packed

TYPE_NAMES: dict[type, str] = {
    bytes: "string",
    bytearray: "string",
    List: "list",
    Set: "set",
    Hash: "hash",
    SortedSet: "zset",
    Stream: "stream",
}


def type_of(value: Stored | None) -> type:
    """The type that a value has once it is unpacked."""
    return Packed.TYPES[value[0] & 3] if type(value) is Packed else type(value)


def has_field_deadlines(value: Stored | None) -> bool:
    if type(value) is Packed:
        return bool(value[0] & Packed.HAS_DEADLINES)
    return type(value) is Hash and bool(value.deadlines)
