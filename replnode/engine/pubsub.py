"""Delivers published messages and keyspace notifications to the sessions that subscribed."""

from collections.abc import Sequence

from replnode.config import Config
from replnode.engine.arguments import wrong_subcommand
from replnode.engine.journal import REPLICAS, Journal
from replnode.engine.session import Session
from replnode.engine.table import command, key, key_range
from replnode.resp.glob import Matcher, matcher
from replnode.resp.replies import NO_REPLY, CommandError, Push, Reply, Several, text
from replnode.resp.requests import Args
from replnode.store.keyspace import Database, Keyspace

_SUBSCRIBING = "pubsub noscript loading stale"
_PUBLISHING = "pubsub loading stale fast may_replicate"
_LOOKING = "pubsub loading stale"


class Subscriptions:
    """Who listens to what, for one of the three kinds of name."""

    def __init__(self, prefix: bytes) -> None:
        self.prefix, self._verb = prefix, prefix + b"message"
        self.listeners: dict[bytes, dict[Session, None]] = {}
        self.matchers: dict[bytes, Matcher] = {}  # of patterns; they may outnumber any cache
        self._names: dict[Session, dict[bytes, None]] = {}

    def of(self, session: Session) -> dict[bytes, None]:
        return self._names.get(session, {})

    def add(self, session: Session, name: bytes) -> None:
        if name not in self.of(session):
            if self.prefix == b"p" and name not in self.matchers:
                self.matchers[name] = matcher(name)
            self._names.setdefault(session, {})[name] = None
            self.listeners.setdefault(name, {})[session] = None
            session.subscriptions += 1
            session.subscription_counts[self.prefix] += 1

    def remove(self, session: Session, name: bytes) -> None:
        if name in self.of(session):
            del self._names[session][name], self.listeners[name][session]
            if not self._names[session]:
                del self._names[session]
            if not self.listeners[name]:
                del self.listeners[name]
                self.matchers.pop(name, None)
            session.subscriptions -= 1
            session.subscription_counts[self.prefix] -= 1

    def deliver(self, name: bytes, *parts: bytes) -> int:
        if name not in self.listeners:
            return 0
        listeners, message = list(self.listeners[name]), Push([self._verb, name, *parts])
        for session in listeners:
            session.push(message)
        return len(listeners)


class PubSub:
    def __init__(self, config: Config, keyspace: Keyspace, journal: Journal) -> None:
        self._config, self._keyspace, self._journal = config, keyspace, journal
        self.channels = Subscriptions(b"")
        self.patterns = Subscriptions(b"p")
        self.shards = Subscriptions(b"s")
        self._by_prefix = {
            kind.prefix: kind for kind in (self.channels, self.patterns, self.shards)
        }
        config.watch(["notify-keyspace-events"], self._switch_notifications)
        self._switch_notifications()

    def publish(self, channel: bytes, message: bytes) -> int:
        count = self.channels.deliver(channel, message)
        if self.patterns.matchers:
            for pattern, matches in list(self.patterns.matchers.items()):
                if matches(channel):
                    count += self.patterns.deliver(pattern, channel, message)
        return count

    def forget(self, session: Session) -> None:
        for kind in self._by_prefix.values():
            for name in list(kind.of(session)):
                kind.remove(session, name)

    @command("subscribe", -2, _SUBSCRIBING, channels=key_range(1, access="subscribe"))
    @command("psubscribe", -2, _SUBSCRIBING, channels=key_range(1, access="pattern"))
    @command("ssubscribe", -2, _SUBSCRIBING, channels=key_range(1, access="subscribe"))
    def subscribe(self, session: Session, args: Args) -> Reply:
        """Listen to channels, patterns (P) or shard channels (S)."""
        verb = args[0].lower()
        kind = self._by_prefix[verb.removesuffix(b"subscribe")]
        if not session.can_block and (session.transaction is None or kind is self.shards):
            raise CommandError(f"ERR {text(verb).upper()} isn't allowed for a DENY BLOCKING client")
        confirmations = Several()
        for name in args[1:]:
            kind.add(session, name)
            confirmations.append(Push([verb, name, self._count(session, kind)]))
        return _even_when_muted(session, confirmations)

    @command("unsubscribe", -1, _SUBSCRIBING)
    @command("punsubscribe", -1, _SUBSCRIBING)
    @command("sunsubscribe", -1, _SUBSCRIBING)
    def unsubscribe(self, session: Session, args: Args) -> Reply:
        """Stop listening to some or all channels, patterns (P) or shard channels (S)."""
        verb = args[0].lower()
        kind = self._by_prefix[verb.removesuffix(b"unsubscribe")]
        confirmations = Several()
        for name in args[1:] or list(kind.of(session)):
            kind.remove(session, name)
            confirmations.append(Push([verb, name, self._count(session, kind)]))
        if not confirmations:
            confirmations.append(Push([verb, None, self._count(session, kind)]))
        return _even_when_muted(session, confirmations)

    @command("publish", 3, _PUBLISHING, channels=key(1, "publish"))
    @command("spublish", 3, _PUBLISHING, channels=key(1, "publish"))
    def publish_command(self, session: Session, args: Args) -> Reply:
        """Send a message to the listeners of a channel or a shard channel (S), replicas' too."""
        self._journal.record(session.db.index, args, session.targets & REPLICAS)
        deliver = self.publish if args[0].lower() == b"publish" else self.shards.deliver
        return deliver(args[1], args[2])

    @command("pubsub|channels", -2, _LOOKING)
    @command("pubsub|shardchannels", -2, _LOOKING)
    def list_channels(self, session: Session, args: Args) -> Reply:
        """List the channels or shard channels that have listeners."""
        if len(args) > 3:
            raise wrong_subcommand(args)
        return list(filter(matcher(args[2] if args[2:] else b"*"), self._asked(args).listeners))

    @command("pubsub|numsub", -2, _LOOKING)
    @command("pubsub|shardnumsub", -2, _LOOKING)
    def count_listeners(self, session: Session, args: Args) -> Reply:
        """Count the listeners of channels or shard channels."""
        listeners = self._asked(args).listeners
        return [item for name in args[2:] for item in (name, len(listeners.get(name, ())))]

    @command("pubsub|numpat", 2, _LOOKING)
    def count_patterns(self, session: Session, args: Args) -> Reply:
        """Count the patterns that have listeners."""
        return len(self.patterns.listeners)

    def _asked(self, args: Args) -> Subscriptions:
        return self.shards if args[1].lower().startswith(b"shard") else self.channels

    def _count(self, session: Session, kind: Subscriptions) -> int:
        shards = len(self.shards.of(session))
        return shards if kind is self.shards else session.subscriptions - shards

    def _switch_notifications(self) -> None:
        self._keyspace.notify = self._notify if self._config.notify_keyspace_events else None

    def _notify(
        self, db: Database, event_class: str, event: str, name: bytes, fields: Sequence[bytes] = ()
    ) -> None:
        letters = self._config.notify_keyspace_events
        if event_class in letters:
            if "K" in letters:
                self.publish(b"__keyspace@%d__:%b" % (db.index, name), event.encode())
            if "E" in letters:
                self.publish(b"__keyevent@%d__:%b" % (db.index, event.encode()), name)
            if fields and any(letter in letters for letter in "STIV"):
                self._notify_fields(db.index, event.encode(), name, fields)

    def _notify_fields(self, db: int, event: bytes, name: bytes, fields: Sequence[bytes]) -> None:
        """Redis 8.8's subkey notifications, which say which fields of a hash an event concerns."""
        letters = self._config.notify_keyspace_events
        listed = b",".join([b"%d:%b" % (len(field), field) for field in fields])
        if "S" in letters:
            self.publish(b"__subkeyspace@%d__:%b" % (db, name), b"%b|%b" % (event, listed))
        if "T" in letters:
            message = b"%d:%b|%b" % (len(name), name, listed)
            self.publish(b"__subkeyevent@%d__:%b" % (db, event), message)
        if "I" in letters and b"\n" not in name:
            for field in fields:
                self.publish(b"__subkeyspaceitem@%d__:%b\n%b" % (db, name, field), event)
        if "V" in letters:
            self.publish(b"__subkeyspaceevent@%d__:%b|%b" % (db, event, name), listed)


def _even_when_muted(session: Session, confirmations: Several) -> Reply:
    """Confirmations are pushes, which CLIENT REPLY does not silence."""
    if session.reply_mode == "on":
        return confirmations
    session.push(confirmations)
    return NO_REPLY
