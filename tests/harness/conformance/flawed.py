"""A replication client that is right, except for the flaws that it is given."""

import contextlib
import socket
import struct
import threading

from replnode.rdb import Parser, RdbError, dump_value
from replnode.resp.encoder import encode_command
from replnode.store.sorted_set import SortedSet
from replnode.store.stream import Stream
from replnode.store.values import Hash, List, Set
from tests.harness.conformance.mirror import as_from_a_client

ACKS_ALL = "acknowledges every command instead of answering GETACK"
ONLY_WRITES = "acknowledges only after a write"
ONLY_ASKED = "acknowledges only when it is asked"
KEEPS_HALF = "keeps half a transaction across a cut"
# A timer would hide these, or could by chance send the very ACK that they get wrong.
WITHOUT_TIMER = (ONLY_WRITES, ONLY_ASKED, "counts GETACK before it answers", ACKS_ALL)


class Refused(Exception):
    pass


def flawed_client(*flaws):
    return lambda values, target, cleanup: Replica(Flaws(flaws), values, target).run(cleanup)


class Flaws:
    """Equal to each of its flaws."""

    __hash__ = None

    def __init__(self, names):
        self.names = names

    def __eq__(self, name):
        return name in self.names


class Replica:
    def __init__(self, flaw, values, target):
        self.flaw, self.values, self.target = flaw, values, target
        self.replid, self.offset, self.db = None, -2, 0
        self.phase, self.queued = None, []

    def run(self, cleanup):
        stopped = threading.Event()
        cleanup.callback(stopped.set)
        threading.Thread(target=self.beat, args=[stopped], daemon=True).start()
        while not stopped.wait(0.05):
            try:
                with self.connect() as self.socket:
                    self.buffer, self.taken = b"", 0
                    self.attach()
                    self.stream()
            except Refused:
                if self.flaw == "gives up when refused":
                    return 1
            except RdbError:
                return 0 if self.flaw == "exits with 0 on a bad snapshot" else 1
            except OSError:
                self.phase = None
                if self.flaw == "never reconnects":
                    return 1
                if self.flaw != KEEPS_HALF:
                    self.queued = []
                if self.flaw == "counts bytes as they arrive":
                    self.offset += self.taken + len(self.buffer)
        return 0

    def connect(self):
        return socket.create_connection((self.values["host"], self.values["port"]))

    def beat(self, stopped):
        while not stopped.wait(0.2):
            with contextlib.suppress(OSError):
                if self.phase == "loading" and self.flaw != "is silent while it loads":
                    self.socket.sendall(b"\n")
                if self.phase == "streaming" and self.flaw not in WITHOUT_TIMER:
                    self.ack()

    def send(self, *args):
        self.socket.sendall(encode_command([str(arg).encode() for arg in args]))

    def ack(self):
        if self.offset or self.flaw != "never acknowledges offset 0":
            self.send("REPLCONF", "ACK", self.offset + (self.flaw == "acknowledges one byte more"))

    def fill(self):
        if not (data := self.socket.recv(65536)):
            raise ConnectionError
        self.buffer += data
        return data

    def take(self, size):
        while len(self.buffer) < size:
            self.fill()
        data, self.buffer = self.buffer[:size], self.buffer[size:]
        self.taken += size
        return data

    def line(self, skip_newlines=False):
        while b"\n" not in self.buffer:
            if len(self.fill()) == 1 and self.flaw == "wants a line in one read":
                raise ValueError("short read")
        line = self.take(self.buffer.index(b"\n") + 1).strip().decode()
        return self.line(True) if skip_newlines and not line else line

    def ask(self, *args):
        self.send(*args)
        reply = self.line(self.flaw != "trips on newlines before the reply")
        if reply.startswith("-") and args[0] == "PSYNC" and self.flaw == "falls back to SYNC":
            return self.ask("SYNC")
        if reply.startswith("-"):
            raise Refused(reply)
        return reply

    def attach(self):
        user, password = self.values["user"], self.values["password"]
        if password and self.flaw != "never logs in":
            self.ask("AUTH", *([user] if user and self.flaw != "omits the user" else []), password)
        while self.flaw == "polls INFO" and b"loading:1" in self.take(
            int(self.ask("INFO")[1:]) + 2
        ):
            pass
        self.ask("PING")
        self.ask("REPLCONF", "capa", "eof", "capa", "psync2")
        if self.flaw != "offers no second channel":
            self.ask("REPLCONF", "capa", "rdb-channel-repl", "capa", "dual-channel")
        with contextlib.suppress(Refused):
            self.ask("REPLCONF", "version", "9.0.0")
        if self.flaw == "needs CONFIG":
            self.ask("CONFIG", "GET", "databases")
        if self.flaw == "never resumes":
            self.replid, self.offset = None, -2
        wanted = self.offset + (self.flaw != "resumes one byte early")
        reply = self.ask("PSYNC", self.replid or "?", wanted)
        word, *rest = reply.split()
        if word == "+FULLRESYNC":
            self.full_sync(*rest)
            return
        if word in ("+RDBCHANNELSYNC", "+DUALCHANNELSYNC"):
            self.second_channel(*rest)
            return
        if self.flaw == "starts a new id at offset 0" and rest[0] != self.replid:
            self.offset = 0
        if self.flaw == "wants an id after CONTINUE" or (rest and self.flaw != "keeps the old id"):
            self.replid = rest[0]
        if self.flaw == "counts the CONTINUE line":
            self.offset += len(reply) + 2
        if self.flaw == "forgets the database":
            self.db = 0

    def second_channel(self, client_id=None):
        main, early = self.socket, self.buffer
        with self.connect() as self.socket:
            self.buffer = b""
            self.ask("REPLCONF", "capa", "eof", "rdb-only", 1, "rdb-channel", 1)
            if client_id is None:
                self.ask("REPLCONF", "version", "9.0.0")
                offset, replid, _, own_id = self.ask("SYNC").removeprefix("$ENDOFF:").split()
            else:
                if self.flaw != "does not name its first connection":
                    self.ask("REPLCONF", "main-ch-client-id", client_id)
                _, replid, offset = self.ask("PSYNC", "?", -1).split()
            self.full_sync(replid, offset)
        self.socket, self.buffer = main, early
        if client_id is None:
            self.ask("REPLCONF", "set-rdb-client-id", own_id)
            self.ask("PSYNC", replid, self.offset + (self.flaw != "asks for ENDOFF itself"))
        if self.flaw == "drops the stream that came during the snapshot":
            self.offset += len(self.buffer or self.fill())
            self.buffer = b""

    def full_sync(self, replid, offset):
        offset = int(offset) % (2**32 if self.flaw == "keeps offsets in 32 bits" else 2**63)
        if self.flaw == "never lowers its offset":
            offset = max(offset, self.offset)
        if self.flaw == "adopts the id before the snapshot":
            self.replid, self.offset = replid, offset
        rdb = self.payload(self.line(self.flaw != "trips on newlines before the snapshot"))
        self.phase = "loading"
        if self.flaw == "acknowledges on receipt":
            self.send("REPLCONF", "ACK", offset)
        self.load(rdb)
        self.replid, self.offset = replid, offset
        if self.flaw == "hangs up after the snapshot":
            raise ConnectionError

    def payload(self, header):
        if not header.startswith("$EOF:"):
            rdb = self.take(int(header[1:]))
            self.take(2 * (self.flaw == "expects CRLF after the RDB"))
            return rdb
        mark, latest = header[5:].encode(), self.buffer
        while mark not in (latest if self.flaw == "seeks the mark in one read" else self.buffer):
            latest = self.fill()
        rdb = self.take(self.buffer.index(mark) + len(mark))[: -len(mark)]
        if self.flaw == "waits for a command before it acknowledges":
            self.fill()
        return rdb

    def load(self, rdb):
        entries, self.queued = [], []
        parser = Parser(entries.append, verify_checksum=self.flaw != "ignores the checksum")
        with contextlib.suppress(*[RdbError] * (self.flaw == "skips what it cannot read")):
            parser.feed(rdb)
            parser.finish()
        commands = [] if self.flaw == "keeps old keys" else [("FLUSHALL",)]
        for db, key, value, deadline_ms, kind in entries:
            deadline_ms = 0 if self.flaw == "drops deadlines" else deadline_ms or 0
            if self.flaw == "crashes on sorted sets" and type(value) is SortedSet:
                raise ValueError(key)
            if self.flaw != f"skips encoding {kind}":
                restore = key, deadline_ms, dump_value(self.damage(value)), "ABSTTL", "REPLACE"
                commands += ("SELECT", db), ("RESTORE", *restore)
        if self.flaw != "drops functions":
            commands += [("FUNCTION", "LOAD", code) for code in parser.libraries.values()]
        self.target.pipeline(commands)
        if self.flaw != "ignores repl-stream-db":
            self.db = int(parser.aux.get(b"repl-stream-db", 0))

    def damage(self, value):
        for flaw in self.flaw.names:
            value = self.damage_by(flaw, value)
        return value

    def damage_by(self, flaw, value):
        match flaw, value:
            case "ends strings at NUL", bytes():
                return value.partition(b"\0")[0]
            case "reverses lists", List():
                return List(reversed(value))
            case "drops empty members", Set():
                value.pop(b"", None)
            case "reads 007 as a number", Hash():
                value.update({field: b"7" for field in value if value[field] == b"007"})
            case "drops field deadlines", Hash():
                value.deadlines = None
            case "keeps scores in a float", SortedSet() if b"seventh" in value.scores:
                value.add(b"seventh", struct.unpack("f", struct.pack("f", 1 / 7))[0])
            case "drops consumer groups", Stream():
                value.groups.clear()
            case "forgets producers", Stream():
                value.producers = None
            case "drops released entries", Stream():
                for group in value.groups.values():
                    for entry_id in list(group.released):
                        group.acknowledge(entry_id)
        return value

    def stream(self):
        self.phase, self.taken, name = "streaming", 0, b"SET"
        while True:
            is_quiet = self.flaw == ONLY_ASKED or (self.flaw == ONLY_WRITES and name == b"PING")
            if (not self.buffer or self.flaw == ACKS_ALL) and not is_quiet:
                self.ack()
            args = [self.take(int(self.line()[1:]) + 2)[:-2] for _ in range(int(self.line()[1:]))]
            name, queued = args[0].upper(), self.queued
            if name == b"REPLCONF":
                self.answer_getack(args)
            elif name == b"SELECT":
                if not (queued and self.flaw == "ignores SELECT in a transaction"):
                    self.db = int(args[1])
            elif name in (b"MULTI", b"EXEC") and self.flaw == "applies a transaction piecemeal":
                queued = [("PING",)] * (name == b"MULTI")
            elif name != b"PING" and self.flaw != f"skips {name.decode()}":
                is_naive = self.flaw == "passes XADD IDMP on as it is"
                queued += ("SELECT", self.db), *([args] if is_naive else as_from_a_client(args))
            if queued and self.flaw == "applies a transaction piecemeal":
                self.target.pipeline(queued)
                queued = queued[:1] if queued[0] == ("PING",) else []
            elif name == b"EXEC" or [b"MULTI"] not in queued:
                self.target.pipeline(queued, raise_errors=self.flaw != "counts half a transaction")
                queued = []
            self.queued = queued
            if not queued or self.flaw in ("counts half a transaction", KEEPS_HALF):
                self.offset, self.taken = self.offset + self.taken, 0

    def answer_getack(self, args):
        if self.flaw == "counts GETACK before it answers":
            self.offset, self.taken = self.offset + self.taken, 0
        if self.flaw == "passes GETACK on":
            self.target.send(*args)
        if self.flaw == "waits for the target to answer GETACK":
            self.phase = None
            self.target.execute(*args)
        if self.flaw == "answers GETACK with +OK":
            self.socket.sendall(b"+OK\r\n")
        if self.flaw != ACKS_ALL:
            self.ack()
