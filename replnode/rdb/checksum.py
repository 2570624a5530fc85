"""Computes the checksum that ends an RDB file and a DUMP payload.

It is Redis's CRC-64 (Jones coefficients, reflected): `crc64(data, previous)`, starting from 0.
"""

from collections.abc import Callable

from replnode.native import loops


def portable_crc64() -> Callable[[bytes, int], int]:
    import crcmod  # building its table is slow enough to show in start-up time

    function: Callable[[bytes, int], int] = crcmod.mkCrcFun(
        0x1AD93D23594C935A9, initCrc=0, rev=True, xorOut=0
    )
    return function


crc64: Callable[[bytes, int], int] = loops.crc64 if loops else portable_crc64()
