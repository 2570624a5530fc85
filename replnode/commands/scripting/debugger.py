"""One session of the Lua debugger: an EVAL after SCRIPT DEBUG SYNC.

The script runs in an interpreter of its own, so other scripts pay nothing for it. At each stop
lua/debugger.lua hands over the stack as text.
"""

import contextlib
import io
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from replnode import log
from replnode.commands.scripting.conversions import LuaValue
from replnode.commands.scripting.interpreter import Interpreter, Services, Stop
from replnode.commands.scripting.runner import Runner
from replnode.config import Config
from replnode.engine.session import Link
from replnode.resp.encoder import encode_reply
from replnode.resp.numbers import parse_int
from replnode.resp.quoting import quote
from replnode.resp.replies import CommandError, Reply, text
from replnode.resp.requests import Args, ProtocolError, RequestParser

_DEFAULT_SILENCE_S = 300
_DEFAULT_RUN_MS = 5000
_MAX_REQUEST_BYTES = 1024 * 1024
_MAX_ENTRY_BYTES = 4096  # lua/debugger.lua renders no more than this
_MAX_ENTRIES = 10_000  # that a script may log between two stops
_OVERDUE = b"timeout reached, infinite loop?"
_UNKNOWN = "<error> Unknown Redis Lua debugger command or wrong number of arguments."
_NO_BREAKPOINTS = "No breakpoints set. Use 'b <line>' to add one."
_BRACKETS = {b"*": b"[%b]", b"~": b"~(%b)", b"%": b"{%b}"}
_CONSTANTS = {b"$-1": b"NULL", b"*-1": b"NULL", b"_": b"(null)", b"#t": b"#true", b"#f": b"#false"}
_HELP = """\
Each command may be shortened to its first letter.
step, next             Go on to the next line, also inside a function.
continue               Go on to a breakpoint, or to the end.
list [line [radius]]   Show the source near a line; 0 is the current one.
whole                  Show all of the source.
print [name]           Show one variable, KEYS or ARGV, or else this function's locals.
break [line ...]       Set breakpoints, or else list them. -line clears one, and 0 all.
trace                  Show the calls that led here.
redis command ...      Run a command as the script would.
abort                  End the script. Its writes so far stand.
In a script, redis.debug(...) prints values here and redis.breakpoint() stops at the next line."""


@dataclass(frozen=True, slots=True)
class Frame:
    name: str
    line: int
    variables: list[tuple[str, str]]


class Debugger:
    def __init__(self, runner: Runner, link: Link, config: Config, source: bytes) -> None:
        self._runner, self._link, self._config = runner, link, config
        self._source = text(source).rstrip("\r\n").split("\n")
        self._parser = RequestParser(_MAX_REQUEST_BYTES)
        self._requests: deque[Args] = deque()
        self._entries: list[str] = []  # the next message to the client
        self._breakpoints: list[int] = []
        self._frames: list[Frame] = []  # innermost first; the last holds KEYS and ARGV
        self._line = 0
        self._stepping, self._asked_to_break, self._attached = True, False, True
        self._resumed_s = time.monotonic()

    def run(self, body: Callable[[Interpreter], Reply]) -> Reply:
        """Hold the session around `body`. The connection closes after the reply."""
        interpreter = Interpreter(self._runner, self._config, for_functions=False, observer=self)
        log.notice("Redis synchronous debugging eval session started")
        try:
            return body(interpreter)
        finally:
            interpreter.reset()
            self._entries.append("<endsession>")
            self._send()
            self._link.close("its debugging session ended", after_reply=True)
            log.notice("Redis synchronous debugging eval session ended")

    def services(self, take_box: Callable[[], LuaValue]) -> Services:
        return {
            b"reason_to_stop": self._reason_to_stop,
            b"converse": lambda reason: self._converse(reason, take_box()),
            b"break_next": lambda: setattr(self, "_asked_to_break", True),
            b"note": lambda values: self._note(f"<debug> line {self._line}: {text(values)}"),
            b"quote": quote,
        }

    def call(self, args: Args) -> Reply:
        return self._call_aloud(args) if self._stepping else self._runner.call(args)

    def _reason_to_stop(self, line: int | None) -> bytes | None:
        """Asked before each line of the script, and now and then from other code."""
        if line is not None:
            self._line = line
            if self._attached and self._asked_to_break:
                return b"redis.breakpoint() called"
            if self._attached and line in self._breakpoints:
                return b"break point"
            if self._stepping:
                return b"step over"
        limit_ms = self._config.busy_reply_threshold or _DEFAULT_RUN_MS
        return _OVERDUE if time.monotonic() - self._resumed_s > limit_ms / 1000 else None

    def _converse(self, reason: bytes, stack: LuaValue) -> None:
        """Obey the client until it lets the script go on, or is gone."""
        self._frames = [_frame(*frame.values()) for frame in stack.values()]
        self._stepping = self._asked_to_break = False
        self._entries += [
            f"* Stopped at {self._line}, stop reason = {text(reason)}",
            self._listed(self._line),
        ]
        while (request := self._ask()) and self._obey(request[0].lower(), request[1:]):
            pass
        if not self._attached and reason == _OVERDUE:
            raise Stop("ERR timeout during Lua debugging with client closing connection")
        self._resumed_s = time.monotonic()

    def _send(self) -> None:
        encode_reply(self._link.output, self._entries, 2)
        self._link.send()
        self._entries = []

    def _ask(self) -> Args | None:
        """Send the entries, and wait for a request. None if the client is gone."""
        self._send()
        while self._attached and not self._requests:
            try:
                requests = self._parser.take()
            except ProtocolError:
                raise Stop("ERR protocol error") from None
            self._requests.extend(filter(None, requests))
            if self._parser.buffered_bytes > _MAX_REQUEST_BYTES:
                raise Stop("ERR max client buffer reached")
            if not requests:
                data = self._link.exchange(self._config.timeout or _DEFAULT_SILENCE_S)
                self._parser.feed(data)
                self._attached = bool(data)
        return self._requests.popleft() if self._attached else None

    def _obey(self, name: bytes, words: Args) -> bool:
        """Whether the script stays stopped."""
        match name:
            case b"s" | b"step" | b"n" | b"next" | b"c" | b"continue":
                self._stepping = not name.startswith(b"c")
                return False
            case b"a" | b"abort":
                raise Stop("ERR script aborted for user request")
            case b"r" | b"redis" if words:
                with contextlib.suppress(CommandError):
                    self._call_aloud(words)
            case _:
                self._entries += self._answer(name, words)
        return True

    def _answer(self, name: bytes, words: Args) -> list[str]:
        match name:
            case b"h" | b"help":
                return _HELP.splitlines()
            case b"l" | b"list":
                numbers = [parse_int(word) or 0 for word in words]
                centre = numbers[0] if numbers and numbers[0] > 0 else self._line
                return self._around(centre, numbers[1] if len(numbers) > 1 else 5)
            case b"w" | b"whole":
                return self._around(1, len(self._source))
            case b"p" | b"print":
                return [self._variable(text(words[0]))] if len(words) == 1 else self._locals()
            case b"b" | b"break" if words:
                return [entry for word in words for entry in self._change_breakpoint(word)]
            case b"b" | b"break":
                listed = [self._listed(line) for line in self._breakpoints]
                return [f"{len(listed)} breakpoints set:" if listed else _NO_BREAKPOINTS, *listed]
            case b"t" | b"trace":
                return self._trace()
            case b"e" | b"eval" | b"m" | b"maxlen":
                return ["<error> replnode's debugger does not support eval or maxlen."]
        return [_UNKNOWN]

    def _listed(self, line: int) -> str:
        known = 0 < line <= len(self._source)
        code = self._source[line - 1] if known else "<out of range source code line>"
        arrow = "->" if line == self._line else "  "
        return f"{arrow}{'#' if line in self._breakpoints else ' '}{line:<3} {code}"

    def _around(self, centre: int, radius: int) -> list[str]:
        first, last = max(centre - radius, 1), min(centre + radius, len(self._source))
        return [self._listed(line) for line in range(first, last + 1)]

    def _variable(self, wanted: str) -> str:
        for frame in self._frames:
            for name, value in frame.variables:
                if name == wanted:
                    return _trimmed(f"<value> {value}")
        return "No such variable."

    def _locals(self) -> list[str]:
        shown = [_trimmed(f"<value> {name} = {value}") for name, value in self._frames[0].variables]
        return shown or ["No local variables in the current context."]

    def _trace(self) -> list[str]:
        entries = []
        for depth, frame in enumerate(self._frames[:-1]):
            entries += [f"{'From' if depth else 'In'} {frame.name}:", self._listed(frame.line)]
        return entries

    def _change_breakpoint(self, word: bytes) -> list[str]:
        line = parse_int(word)
        if line is None:
            return [f"Invalid argument:'{text(word)}'"]
        if line == 0:
            self._breakpoints.clear()
            return ["All breakpoints removed."]
        if -line in self._breakpoints:
            self._breakpoints.remove(-line)
            return ["Breakpoint removed."]
        if line < 0:
            return ["No breakpoint in the specified line."]
        if line > len(self._source) or line in self._breakpoints:
            return ["Wrong line number."]
        self._breakpoints.append(line)
        return self._around(line, 1)

    def _call_aloud(self, args: Args) -> Reply:
        more = f" ... ({len(args) - 11} more)" if len(args) > 10 else ""  # as Redis counts
        self._note(f"<redis> {text(b' '.join(args[:10]))}{more}")
        try:
            reply = self._runner.call(args)
        except CommandError as refusal:
            self._note(f"<error> {refusal.message.removeprefix('ERR ')}")
            raise
        if isinstance(reply, CommandError):
            self._note(f"<error> -{reply.message}")
        wire = bytearray()
        encode_reply(wire, reply, self._runner.protocol)
        self._note(f"<reply> {text(_readable(io.BytesIO(wire)))}")
        return reply

    def _note(self, entry: str) -> None:
        if len(self._entries) < _MAX_ENTRIES:
            self._entries.append(_trimmed(entry))
        elif len(self._entries) == _MAX_ENTRIES:
            self._entries.append("<hint> Further output before the next stop is dropped.")


def _frame(name: bytes, line: int, *variables: bytes) -> Frame:
    names, values = map(text, variables[::2]), map(text, variables[1::2])
    return Frame(text(name), line, list(zip(names, values, strict=True)))


def _trimmed(entry: str) -> str:
    return entry if len(entry) <= _MAX_ENTRY_BYTES else f"{entry[:_MAX_ENTRY_BYTES]} ..."


def _readable(wire: io.BytesIO) -> bytes:
    """The next reply in `wire`, in the debugger's notation."""
    line = wire.readline()[:-2]
    kind, rest = line[:1], line[1:]
    if line in _CONSTANTS:
        return _CONSTANTS[line]
    if kind in b"$=":
        return quote(wire.read(int(rest) + 2)[:-2][:_MAX_ENTRY_BYTES])
    if kind in _BRACKETS:
        width = 2 if kind == b"%" else 1
        items = (b" => ".join(_readable(wire) for _ in range(width)) for _ in range(int(rest)))
        return _BRACKETS[kind] % b",".join(items)
    if kind in b"+-":
        return quote(line)
    return b"(double) " + rest if kind == b"," else rest
