"""Holds the users of a node, logs sessions in as them, and ends sessions that lose their rights."""

from collections.abc import Mapping

from replnode.commands.acl.denials import DenialLog
from replnode.commands.acl.rights import Rights
from replnode.commands.acl.selector import Denial, Reason, Selector
from replnode.config import Config
from replnode.engine.pubsub import PubSub
from replnode.engine.session import Session, Sessions
from replnode.engine.stats import Stats
from replnode.engine.table import Command, CommandTable
from replnode.resp.replies import CommandError, text
from replnode.resp.requests import Args

DEFAULT = b"default"
_NOBODY = Rights([Selector()], password_hashes=(b"0" * 64,))


def open_rights() -> Rights:
    """The default user's rights until something changes them."""
    everything = Selector(all_keys=True, all_channels=True, all_commands=True)
    return Rights([everything], enabled=True, nopass=True)


class User:
    """Sessions hold this object, so a change of rights reaches them at once."""

    __slots__ = ("_denials", "_table", "name", "rights", "unrestricted")

    def __init__(
        self, name: bytes, rights: Rights, table: CommandTable, denials: DenialLog
    ) -> None:
        self.name, self._table, self._denials = name, table, denials
        self.grant(rights)

    def grant(self, rights: Rights) -> None:
        self.rights = rights
        self.unrestricted = any(selector.unrestricted for selector in rights.selectors)

    def refusal(self, session: Session, command: Command, args: Args, context: str) -> str | None:
        """The NOPERM error, if any. It is counted and logged."""
        denial = self.rights.denial(command, args, session.db.index)
        if denial is None:
            return None
        subject = args[denial.position] if denial.position else command.name.encode()
        self._denials.add(session, denial.reason, context, subject, self.name)
        if denial.reason is Reason.COMMAND:
            return f"NOPERM {self.explain(denial, command, args)}"
        if denial.reason is Reason.DATABASE:
            return "NOPERM No permissions to access database"
        return f"NOPERM No permissions to access a {denial.reason.name.lower()}"

    def permits(self, command: Command, args: Args, db: int | None = None) -> bool:
        """Like `refusal`, without leaving a trace."""
        return self.rights.denial(command, args, db) is None

    def reads_every_key(self, args: Args) -> bool:
        """Whether a selector that allows this request also lets it read keys it does not name."""
        command = self._table.lookup(args)
        return any(
            selector.reads_every_key() and selector.denial(command, args, None) is None
            for selector in self.rights.selectors
        )

    def explain(self, denial: Denial, command: Command, args: Args) -> str:
        if denial.reason is Reason.COMMAND:
            action = f"run the '{command.name}' command"
        elif denial.reason is Reason.DATABASE:
            action = f"access database {text(args[denial.position])}"
        else:
            action = f"access the '{text(args[denial.position])}' {denial.reason.name.lower()}"
        return f"User {text(self.name)} has no permissions to {action}"


class Users:
    """The engine's `Accounts`."""

    def __init__(
        self, config: Config, sessions: Sessions, pubsub: PubSub, table: CommandTable, stats: Stats
    ) -> None:
        self._sessions, self._pubsub = sessions, pubsub
        self._table, self.denials = table, DenialLog(config, stats.counts)
        self.default = User(DEFAULT, open_rights(), table, self.denials)
        self.by_name = {DEFAULT: self.default}

    def in_order(self) -> list[User]:
        return [self.by_name[name] for name in sorted(self.by_name)]

    def exists(self, name: bytes) -> bool:
        return name in self.by_name

    def needs_password(self) -> bool:
        return not (self.default.rights.nopass and self.default.rights.enabled)

    def log_in_as_default(self, session: Session) -> None:
        session.user, session.authenticated = self.default, not self.needs_password()

    def authenticate(self, session: Session, name: bytes, password: bytes) -> None:
        user = self.by_name.get(name)
        # An unknown name costs the same work, so that timing does not tell which users exist.
        if not (user.rights if user else _NOBODY).accepts(password):
            context = "toplevel" if session.transaction is None else "multi"
            asked = session.last_command.name.upper() if session.last_command else "AUTH"
            self.denials.add(session, Reason.AUTH, context, asked.encode(), name)
            raise CommandError("WRONGPASS invalid username-password pair or user is disabled.")
        session.user, session.authenticated = user, True

    def put(self, name: bytes, rights: Rights) -> None:
        """Subscribers that lose a channel are disconnected."""
        user = self.by_name.setdefault(name, User(name, rights, self._table, self.denials))
        user.grant(rights)
        for session in self._sessions:
            if session.user is user and not self._may_keep_listening(session, rights):
                session.link.close("its user lost a channel", after_reply=_is_running(session))

    def remove(self, name: bytes) -> bool:
        """The user's sessions are disconnected."""
        user = self.by_name.pop(name, None)
        if user is None:
            return False
        # What is left of a transaction that removed its own user must not run either.
        user.grant(_NOBODY)
        for session in self._sessions:
            if session.user is user:
                session.authenticated = False
                session.link.close("its user was removed", after_reply=_is_running(session))
        return True

    def replace_all(self, declared: Mapping[bytes, Rights]) -> None:
        """As in Redis 7.2, only the default user's sessions survive."""
        for name in self.by_name.keys() - {DEFAULT}:
            self.remove(name)
        for name, rights in {DEFAULT: open_rights(), **declared}.items():
            self.put(name, rights)

    def _may_keep_listening(self, session: Session, rights: Rights) -> bool:
        pubsub = self._pubsub
        return all(
            rights.allows_channel(name, is_pattern=kind is pubsub.patterns)
            for kind in (pubsub.channels, pubsub.patterns, pubsub.shards)
            for name in kind.of(session)
        )


def _is_running(session: Session) -> bool:
    """Whether this session's own request is the one being served."""
    return session.held_pushes is not None
