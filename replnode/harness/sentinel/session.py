"""A session answers one client of a steered Sentinel, and keeps its subscriptions."""

from replnode.harness.sentinel.queries import Queries
from replnode.harness.service.session import Session
from replnode.resp.glob import matcher
from replnode.resp.replies import CommandError, Push, Reply, Several, raw

_MAX_SUBSCRIPTIONS = 1024
_WHILE_SUBSCRIBED = {"subscribe", "psubscribe", "unsubscribe", "punsubscribe", "ping", "quit"}


class SentinelSession(Session):
    def __init__(self, queries: Queries, client_id: int, password: str | None) -> None:
        super().__init__(client_id, "sentinel", password)
        self._channels: dict[bytes, None] = {}
        self._patterns: dict[bytes, None] = {}
        channels, patterns = self._channels, self._patterns
        self.commands |= {
            "sentinel": (1, queries.sentinel),
            "info": (0, lambda args: queries.info()),
            "role": (0, lambda args: [b"sentinel", [raw(queries.master_name)]]),
            "subscribe": (1, lambda args: self._subscribe(b"subscribe", channels, args)),
            "psubscribe": (1, lambda args: self._subscribe(b"psubscribe", patterns, args)),
            "unsubscribe": (0, lambda args: self._unsubscribe(b"unsubscribe", channels, args)),
            "punsubscribe": (0, lambda args: self._unsubscribe(b"punsubscribe", patterns, args)),
        }

    def messages_for(self, events: list[tuple[str, str]]) -> Several:
        messages = Several()
        for channel, payload in (map(raw, event) for event in events):
            if channel in self._channels:
                messages.append(Push([b"message", channel, payload]))
            matched = [pattern for pattern in list(self._patterns) if matcher(pattern)(channel)]
            messages += [Push([b"pmessage", pattern, channel, payload]) for pattern in matched]
        return messages

    @property
    def _subscriptions(self) -> int:
        return len(self._channels) + len(self._patterns)

    @property
    def _only_listening(self) -> bool:
        return self.protocol == 2 and self._subscriptions > 0

    def _admit(self, name: str) -> None:
        super()._admit(name)
        if self._only_listening and name not in _WHILE_SUBSCRIBED:
            raise CommandError(
                f"ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / "
                "QUIT / RESET are allowed in this context"
            )

    def _subscribe(self, word: bytes, held: dict[bytes, None], names: list[bytes]) -> Reply:
        if self._subscriptions + len(names) > _MAX_SUBSCRIPTIONS:
            raise CommandError("ERR too many subscriptions")
        replies = Several()
        for name in names:
            held[name] = None
            replies.append(Push([word, name, self._subscriptions]))
        return replies

    def _unsubscribe(self, word: bytes, held: dict[bytes, None], names: list[bytes]) -> Reply:
        replies = Several()
        for name in names or list(held):
            held.pop(name, None)
            replies.append(Push([word, name, self._subscriptions]))
        return replies or Push([word, None, self._subscriptions])

    def _ping(self, args: list[bytes]) -> Reply:
        if self._only_listening:
            return [b"pong", args[0] if args else b""]
        return super()._ping(args)
