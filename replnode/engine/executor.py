"""Runs every command the same way: admit it, call its handler, journal its effects, and reply.

`run` serves clients, the master's stream and AOF replay. `call` serves EXEC and scripts, whose
commands belong to the unit around them.
"""

import time
from collections.abc import Callable
from typing import Any

from replnode import log
from replnode.engine.admission import admit
from replnode.engine.blocking import Blocking, Waiter
from replnode.engine.containment import drop_client, fail_command
from replnode.engine.fast_path import OUTPUT_STEP_BYTES, run_fast_path
from replnode.engine.gate import Gate
from replnode.engine.journal import Journal
from replnode.engine.memory_limit import MemoryLimit
from replnode.engine.monitoring import Monitors, SlowLog
from replnode.engine.session import Accounts, Block, Kind, Session
from replnode.engine.stats import Stats
from replnode.engine.table import TOUCHES_ARBITRARY_KEYS, WRITE, Command, CommandTable
from replnode.engine.watches import Watches
from replnode.resp.encoder import encode_reply, encode_reply_up_to
from replnode.resp.replies import NO_REPLY, CommandError, Reply
from replnode.resp.requests import Args
from replnode.store.keyspace import Keyspace

_CLIENT = Kind.CLIENT  # looking up a member is slow on Python 3.11
_NEVER_QUEUED = {"exec", "discard", "multi", "watch", "quit", "reset"}
_LONG_NS = 100_000_000  # running for so long must not count toward `timeout`
_HTTP_WORDS = (b"post", b"host:")
_HTTP_WARNING = (
    "Possible SECURITY ATTACK detected: a client sent POST or Host:, as a web page would that "
    "tries to reach this node through a browser. The connection is closed."
)
# Their replies can be many times the size of the data, which the fast path would not notice.
_REPEATING_VALUES = "mget", "hmget", "sort", "sort_ro", "srandmember", "hrandfield", "zrandmember"
_NEXT_REPLY_MODE = {"skip-next": "skip", "skip": "on"}


class Executor:
    def __init__(
        self,
        keyspace: Keyspace,
        table: CommandTable,
        journal: Journal,
        gate: Gate,
        blocking: Blocking,
        stats: Stats,
        accounts: Accounts,
        memory: MemoryLimit,
        slowlog: SlowLog,
    ) -> None:
        self.keyspace, self.table, self.journal = keyspace, table, journal
        self.gate, self.blocking, self.stats = gate, blocking, stats
        self.monitors, self.slowlog, self._memory = Monitors(), slowlog, memory
        self._max_output_bytes = 0  # of a normal client; 0: no limit
        self.depth = 0  # above zero inside a unit: EXEC, a script, or serving while busy
        self.current: Session | None = None  # whose request is running
        self.writers: dict[Session, None] = {}  # who had effects in this round
        self.watches, self._accounts = Watches(), accounts
        self._uncounted = Stats()
        blocking.released.subscribe(self._answer_waiter)

    def run(self, session: Session, commands: list[Args], position: int = 0) -> int:
        """Run commands from `position`, putting replies in `session.link.output`.

        Returns the next position. That is the end, unless the session is blocked or closing, or
        has much output; a master or the AOF always gets to the end unless it is closing.
        """
        journal, gate, obeyed = self.journal, self.gate, session.obeyed
        out = session.link.output if session.kind is Kind.CLIENT else None
        enough_bytes = len(out or b"") + OUTPUT_STEP_BYTES
        outer, self.current = self.current, session
        if obeyed:
            was_obeying, gate.obeying = gate.obeying, True
        flushes = journal.flushes
        try:
            while position < len(commands) and session.block is None and not session.closing:
                start = position
                if allowed := self.fast_path_for(session):
                    position = run_fast_path(self, session, allowed, commands, position, out, Block)
                if position == start:
                    flushes = self._note_writes(session, flushes)
                    position += self._dispatch(session, commands[position])
                if out is not None and len(out) > enough_bytes:
                    break
        except Exception as bug:  # outside any handler: in a check, or half way through a reply
            if obeyed:
                raise
            self._contain(session, bug)
        finally:
            self.current = outer
            if obeyed:
                gate.obeying = was_obeying
        if journal.buffer or journal.flushes != flushes:
            self._note_writes(session, flushes)
        return position

    def run_together(self, run_resting: Callable[[list[Session]], None]) -> None:
        """As `run`, for the fast path of several clients, with one flush.

        The argument sets `current` to each session in turn, and lists those that had effects.
        """
        outer, writers = self.current, list[Session]()
        try:
            run_resting(writers)
        except Exception as bug:
            if self.current is None or self.current is outer:
                raise
            self._contain(self.current, bug)
        finally:
            self.current = outer
        self.journal.flush()
        if writers:
            self._credit(writers)

    def call(self, session: Session, command: Command, args: Args) -> Reply:
        """Run an admitted command inside the current unit. An error is returned, not raised."""
        dirty, started_ns = self.keyspace.dirty, time.monotonic_ns()
        reply = self._invoke(session, command, args)
        return self._account(session, command, args, reply, dirty, time.monotonic_ns() - started_ns)

    def conclude(
        self,
        session: Session,
        command: Command,
        args: Args,
        reply: Reply,
        dirty: int,
        elapsed_ns: int,
    ) -> None:
        """All that follows a handler that a request ran. `dirty` is the count from before it."""
        reply = self._account(session, command, args, reply, dirty, elapsed_ns)
        try:
            if type(reply) is Block:
                self.blocking.wait(session, reply, command, args)
            else:
                self._reply(session, reply)
        finally:
            if not self.depth:
                self.end_unit(atomic=not command.flags & TOUCHES_ARBITRARY_KEYS)

    def end_unit(self, atomic: bool = True) -> None:
        """Journal the effects so far as one unit, then serve the clients that they unblock.

        Whoever changes data outside a command calls this, then `journal.flush`.
        """
        if self.journal.pending:
            self.journal.end_unit(atomic)
        if self.blocking.ready and not self.gate.loading:
            self.keyspace.tick()
            for waiter in self.blocking.take_ready():
                self._retry(waiter)

    def limit_output(self, max_bytes: int) -> None:
        self._max_output_bytes = max_bytes
        for name in _REPEATING_VALUES:
            self.table.set_fast_path(self.table[name], not max_bytes)

    def fast_path_for(self, session: Session) -> dict[bytes, Any] | None:
        """What the session may run in the fast path now."""
        if session.transaction is not None or self.monitors.sessions or self._memory.active:
            return None
        if session.kind is not _CLIENT:
            return self.table.fast_path if session.obeyed else None
        user = session.user
        if (
            not session.authenticated
            or session.subscriptions
            or session.reply_mode != "on"
            or (user is not None and not user.unrestricted)
        ):
            return None
        if "redirect" in session.flags and self.gate.is_replica:
            return None
        if self.gate.writes_open:
            return self.table.fast_path
        return self.table.fast_path_reads if self.gate.reads_open else None

    def stats_for(self, session: Session) -> Stats:
        return self._uncounted if session.kind is Kind.AOF else self.stats

    def reject(
        self, session: Session, command: Command | None, args: Args, error: CommandError
    ) -> CommandError:
        """Count a command that was refused before it ran. Returns the reply."""
        if command is not None:
            self.stats.rejected[command.index] += 1
        if command is not None and command.name == "exec":
            self.watches.discard_transaction(session)
            reason = error.message.removeprefix("ERR ")
            if not reason.startswith("REDIRECT "):
                error = CommandError(f"EXECABORT Transaction discarded because of: {reason}")
        elif session.transaction is not None:
            session.transaction.failed = True
        self._report(session, command, args, error)
        return error

    def _dispatch(self, session: Session, args: Args) -> bool:
        """Run one request with every check. False if it is postponed."""
        if not args:
            return True
        if args[0].lower() in _HTTP_WORDS:
            log.warning(_HTTP_WARNING)
            session.link.close("it spoke HTTP")
            return True
        if not self.depth:
            self.keyspace.tick()
            if self._memory.active:
                self._memory.make_room(self.end_unit)
        command = None
        session.held_pushes = []
        try:
            command = session.last_command = self.table.lookup(args)
            if not admit(session, command, args, self.gate, self._accounts):
                session.held_pushes = None
                self.blocking.postpone(session)
                return False
        except CommandError as error:
            self._reply(session, self.reject(session, command, args, error))
        else:
            if session.transaction is not None and command.name not in _NEVER_QUEUED:
                session.transaction.add(command, args)
                self._reply(session, "QUEUED")
            else:
                dirty, started_ns = self.keyspace.dirty, time.monotonic_ns()
                reply = self._invoke(session, command, args)
                elapsed_ns = time.monotonic_ns() - started_ns
                if elapsed_ns > _LONG_NS:
                    session.last_active_s = time.monotonic()
                self.conclude(session, command, args, reply, dirty, elapsed_ns)
        pushes, session.held_pushes = session.held_pushes, None
        for message in pushes or ():
            session.push(message)
        if session.reply_mode in _NEXT_REPLY_MODE and session.block is None:
            session.reply_mode = _NEXT_REPLY_MODE[session.reply_mode]
        return True

    def _contain(self, session: Session, bug: Exception) -> None:
        drop_client(session, bug)
        if not self.depth:
            self.end_unit()

    def _invoke(self, session: Session, command: Command, args: Args) -> Reply:
        self.depth += 1
        try:
            if self._memory.active:
                self._memory.before(session, command, args)
            return command.handler(session, args)
        except Exception as error:
            return error
        finally:
            self.depth -= 1
            if self._memory.active:
                self._memory.after(session, command, args)

    def _account(
        self,
        session: Session,
        command: Command,
        args: Args,
        reply: Reply,
        dirty: int,
        elapsed_ns: int,
        retried: bool = False,
    ) -> Reply:
        """Record a command's effects, statistics and errors. Returns the reply to give."""
        effects, session.effects = session.effects, None
        if isinstance(reply, Exception) and not isinstance(reply, CommandError):
            reply = fail_command(self.journal, session, command, args, reply)
        elif effects is not None:
            for effect in effects:
                self.journal.record(session.db.index, effect, session.targets)
        elif self.keyspace.dirty != dirty and command.flags & WRITE:
            self.journal.record(session.db.index, args, session.targets)
        stats = self.stats_for(session)
        if isinstance(reply, CommandError):
            reply.__traceback__ = reply.__context__ = None  # or the frames form a cycle
            stats.failed[command.index] += 1
            self._report(session, command, args, reply)
        if session.kind is Kind.AOF:
            return reply
        if self.monitors.sessions and not retried:
            self.monitors.show(session, command, args)
        if type(reply) is not Block:
            stats.count_call(command.index, elapsed_ns)
            if elapsed_ns >= self.slowlog.threshold_ns:
                self.slowlog.add(self.current or session, command, args, elapsed_ns)
        return reply

    def _report(
        self, session: Session, command: Command | None, args: Args, error: CommandError
    ) -> None:
        if (imitated := session.config.imitated).phrases:
            error.args = (imitated.rephrase(error.message, command.name if command else ""),)
        if not error.counted:
            self.stats_for(session).count_error(error.message)
        if session.on_error is not None:
            session.on_error(error, command, args)

    def _retry(self, waiter: Waiter) -> None:
        session, command, args = waiter.session, waiter.command, waiter.args
        if self._memory.active:
            self._memory.make_room(self.journal.end_unit)
        try:  # as in Redis, the command may be refused now, though it was let in before it waited
            admit(session, command, args, self.gate, self._accounts)
        except CommandError as error:
            self._wake(session, self.reject(session, command, args, error))
            return
        flushes = self.journal.flushes
        outer, self.current = self.current, session
        dirty, started_ns = self.keyspace.dirty, time.monotonic_ns()
        reply = self._invoke(session, command, args)
        elapsed_ns = time.monotonic_ns() - started_ns
        reply = self._account(session, command, args, reply, dirty, elapsed_ns, retried=True)
        self.current = outer
        self.journal.end_unit()
        self._note_writes(session, flushes)
        if type(reply) is Block:
            self.blocking.wait(session, reply, command, args, waiter.deadline_s)
        else:
            self._wake(session, reply)

    def _answer_waiter(self, waiter: Waiter, reply: Reply) -> None:
        self.stats.count_call(waiter.command.index, 0)
        if isinstance(reply, CommandError):
            self.stats.failed[waiter.command.index] += 1
            self._report(waiter.session, waiter.command, waiter.args, reply)
        self._wake(waiter.session, reply)

    def _wake(self, session: Session, reply: Reply) -> None:
        try:
            self._reply(session, reply)
        except Exception as bug:  # it must not cost the client whose write woke this one
            drop_client(session, bug)
        session.reply_mode = _NEXT_REPLY_MODE.get(session.reply_mode, session.reply_mode)
        session.link.resume()

    def _reply(self, session: Session, reply: Reply) -> None:
        if session.kind is Kind.CLIENT:
            if session.reply_mode != "on":
                return
            out, max_bytes = session.link.output, self._max_output_bytes
            if not max_bytes or session.subscriptions:
                encode_reply(out, reply, session.protocol)
                return
            encode_reply_up_to(out, reply, session.protocol, max_bytes)
            if len(out) >= max_bytes:
                session.link.send()  # which applies the limit
        elif session.kind is Kind.REPLICA and reply is not NO_REPLY:
            _drop_talkative_replica(session, reply)

    def _note_writes(self, session: Session, flushes: int) -> int:
        """Flush the journal, and credit the session if that grew since `flushes`."""
        journal = self.journal
        if journal.buffer:
            journal.flush()
        if journal.flushes != flushes:
            self._credit([session])
        return journal.flushes

    def _credit(self, writers: list[Session]) -> None:
        """Their WAIT and their replies now depend on all that the journal has flushed."""
        offset = self.journal.offset()
        for session in writers:
            session.write_offset = offset
            self.writers[session] = None


def _drop_talkative_replica(session: Session, reply: Reply) -> None:
    """A reply would land in the middle of the replication stream."""
    name = session.last_command.name if session.last_command else "<unknown>"
    if isinstance(reply, CommandError):
        log.warning(
            "== CRITICAL == This master is sending an error to its replica: "
            f"'{reply.message.removeprefix('ERR ')}' after processing the command '{name}'"
        )
    log.warning(
        f"Replica generated a reply to command '{name}', disconnecting it: "
        f"id={session.id} addr={session.link.address}"
    )
    session.link.close(f"it sent '{name}', which has a reply")
