"""Reserves loopback ports, so that they stay ours while nothing listens on them.

The ports lie below the range that the kernel gives to outgoing connections, so none is taken by
accident while its node is down. Harnesses in other processes are kept off by a UDP socket bound to
the same number: a lock that needs no file and ends with its owner.
"""

import secrets
import socket

from replnode.harness.errors import HarnessError

LOOPBACK = "127.0.0.1"
_PORTS = range(12000, 21000)
_ATTEMPTS = 500


class ReservedPort:
    """A free TCP port (`wanted`, if given), which no other harness takes until `release`."""

    def __init__(self, wanted: int | None = None) -> None:
        candidates = [wanted] if wanted else (secrets.choice(_PORTS) for _ in range(_ATTEMPTS))
        for port in candidates:
            if lock := _claim(port):
                self.number, self._lock = port, lock
                return
        raise HarnessError(f"port {wanted} is not free" if wanted else "found no free port")

    def release(self) -> None:
        self._lock.close()


def _claim(port: int) -> socket.socket | None:
    lock = socket.socket(type=socket.SOCK_DGRAM)
    try:
        lock.bind((LOOPBACK, port))
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((LOOPBACK, port))
    except (OSError, OverflowError):
        lock.close()
        return None
    return lock
