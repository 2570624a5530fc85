"""Peers that a test plays by hand, and a client that keeps writing."""

import contextlib
import itertools
import socket
import struct
import threading

import hiredis

from replnode.rdb import write_snapshot
from replnode.store.keyspace import Keyspace
from tests.support import ReplyError, assert_same_data, wait_in_sync, wait_until

REPLID = "a1" * 20
MARK = b"m" * 39 + b"!"
QUIET = {"repl_ping_replica_period": 3600}


def encode(*commands):
    """Each command is a string of words, or a tuple."""
    return b"".join(
        hiredis.pack_command(tuple(c.split()) if isinstance(c, str) else c) for c in commands
    )


def snapshot(**strings):
    keyspace, pieces = Keyspace(), []
    keyspace.databases[0].values = {k.encode(): v.encode() for k, v in strings.items()}
    write_snapshot(keyspace, lambda piece: pieces.append(bytes(piece)), version=11, aux={})
    return b"".join(pieces)


def syncs(node):
    """How many full and partial syncs the node has served."""
    stats = node.info("stats")
    return stats["sync_full"], stats["sync_partial_ok"]


def offset(node):
    return node.info("replication")["master_repl_offset"]


def wait_for(node, **fields):
    def seen():
        info = node.info()
        return {name: info.get(name) for name in fields}

    wait_until(lambda: seen() == fields, lambda: f"{fields} on {node}, which has {seen()}")


def converge(master, *replicas):
    wait_in_sync(master, *replicas)
    assert_same_data(master, *replicas)


def link_fault(node, target, *words):
    node.execute("DEBUG", "FAULT", "LINK", getattr(target, "port", target), *words)


class Wire:
    """A socket, read by the line, the byte count or the command."""

    def __init__(self, sock):
        sock.settimeout(30)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket, self._file = sock, sock.makefile("rb")
        self.send, self.read = sock.sendall, self._file.read

    def close(self):
        self._file.close()
        self._socket.close()

    def reset(self):
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close()

    def line(self):
        """The next line that is no keep-alive."""
        while (line := self._file.readline()) == b"\n":
            pass
        if not line:
            raise ConnectionError("closed")
        return line.rstrip(b"\r\n")

    def command(self):
        count = int(self.line().removeprefix(b"*"))
        return [self.read(int(self.line()[1:]) + 2)[:-2] for _ in range(count)]

    def ask(self, *words):
        self.send(encode(words))
        return self.line()

    def payload(self):
        header = self.line()
        if not header.startswith(b"$EOF:"):
            return self.read(int(header[1:]))
        data = bytearray()
        while not data.endswith(header[5:]):
            data += self._file.read1() or self.line()  # which raises at the end
        return bytes(data[:-40])

    def wait_ack(self, wanted):
        while self.command()[:3] != [b"REPLCONF", b"ACK", b"%d" % wanted]:
            pass

    def wait_closed(self):
        with contextlib.suppress(ConnectionError):
            self._file.read()


class ScriptedMaster:
    def __init__(self):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.settimeout(30)
        self._wires, self.requests = [], []  # the requests are those before each PSYNC
        self.address = self._listener.getsockname()

    def close(self):
        for closable in (self._listener, *self._wires):
            closable.close()

    def accept(self):
        """Answer a replica up to its PSYNC. Returns the wire and PSYNC's arguments."""
        wire = Wire(self._listener.accept()[0])
        self._wires.append(wire)
        answers = {b"PING": b"+PONG\r\n", b"INFO": b"-NOPERM no\r\n"}
        while (request := wire.command())[0] != b"PSYNC":
            self.requests.append(request)
            wire.send(answers.get(request[0], b"+OK\r\n"))
        return wire, [word.decode() for word in request[1:]]

    def sync(self, rdb, replid=REPLID, at=0):
        wire, _ = self.accept()
        wire.send(f"+FULLRESYNC {replid} {at}\r\n${len(rdb)}\r\n".encode() + rdb)
        return wire


class Writer:
    """Writes to whichever node `target()` names, and counts what was acknowledged."""

    def __init__(self, target):
        self.acknowledged = 0
        self._target = target
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._write)

    def __enter__(self):
        self._thread.start()
        self.wait_progress()
        return self

    def __exit__(self, *exception):
        self._stopping.set()
        self._thread.join()

    def wait_progress(self):
        goal = self.acknowledged + 3
        wait_until(lambda: self.acknowledged >= goal, "the writer to write")

    def _write(self):
        for n in itertools.count():
            if self._stopping.wait(0.002):
                return
            with contextlib.suppress(OSError, ReplyError), self._target().client() as client:
                client.pipeline(
                    [
                        ("MULTI",),
                        ("INCR", "count"),
                        ("SELECT", n % 3 + 1),
                        ("RPUSH", f"list:{n % 7}", n),
                        ("HSET", "hash", n % 50, n),
                        ("ZINCRBY", "zset", 0.5, n % 20),
                        ("SADD", "set", n, -n),
                        ("SPOP", "set"),
                        ("SET", f"volatile:{n % 9}", n, "EX", 1000),
                        ("EXEC",),
                    ]
                )
                self.acknowledged += 1
