"""The AUTH and ACL commands, by which clients log in and users are managed."""

import secrets

from replnode import log
from replnode.commands.acl.denials import DenialLog
from replnode.commands.acl.files import BAD_NAME, UserFiles, user_line
from replnode.commands.acl.rights import RuleBook, UnmatchedParenthesis
from replnode.commands.acl.selector import CATEGORIES, SEPARATOR, RuleError, Selector
from replnode.commands.acl.users import DEFAULT, Users
from replnode.config import ConfigError
from replnode.engine.arguments import SYNTAX_ERROR, integer, wrong_arity
from replnode.engine.session import Session
from replnode.engine.table import CommandTable, command, redacted_from
from replnode.resp.replies import OK, CommandError, Reply, SetReply, raw, text
from replnode.resp.requests import Args

_ANYONE = "noscript loading stale"
_ADMIN = f"admin {_ANYONE}"
_MAX_PASSWORD_BITS = 4096


class AclCommands:
    def __init__(
        self,
        table: CommandTable,
        users: Users,
        rule_book: RuleBook,
        files: UserFiles,
        denials: DenialLog,
    ) -> None:
        self._table, self._users, self._rule_book = table, users, rule_book
        self._files, self._denials = files, denials

    @command(
        "auth", -2, f"{_ANYONE} fast no_auth allow_busy", acl="connection", redact=redacted_from(1)
    )
    def auth(self, session: Session, args: Args) -> Reply:
        """Log in with a password, as the default user or a named one."""
        if len(args) > 3:
            raise CommandError(SYNTAX_ERROR)
        if len(args) == 2 and self._users.default.rights.nopass:
            raise CommandError(
                "ERR AUTH <password> called without any password configured for the default "
                "user. Are you sure your configuration is correct?"
            )
        self._users.authenticate(session, args[1] if len(args) == 3 else DEFAULT, args[-1])
        return OK

    @command("acl|setuser", -3, _ADMIN, redact=redacted_from(2))
    def setuser(self, session: Session, args: Args) -> Reply:
        """Create a user or change one, by all of the rules given or by none."""
        name = args[2]
        if not name or SEPARATOR.search(name):
            raise CommandError(f"ERR {BAD_NAME}")
        user = self._users.by_name.get(name)
        try:
            rights = self._rule_book.build(args[3:], user.rights if user else None)
        except UnmatchedParenthesis as error:
            raise CommandError(
                f"ERR Unmatched parenthesis in acl selector starting at '{text(error.rule)}'."
            ) from None
        except RuleError as error:
            raise CommandError(
                f"ERR Error in ACL SETUSER modifier '{text(error.rule)}': {error}"
            ) from None
        self._users.put(name, rights)
        return OK

    @command("acl|getuser", 3, _ADMIN)
    def getuser(self, session: Session, args: Args) -> Reply:
        """Show a user's flags, password hashes and permissions."""
        user = self._users.by_name.get(args[2])
        if user is None:
            return None
        own, *others = user.rights.selectors
        return {
            b"flags": SetReply(user.rights.flags()),
            b"passwords": user.rights.password_hashes,
            **_permissions(own),
            b"selectors": [_permissions(selector) for selector in others],
        }

    @command("acl|deluser", -3, _ADMIN)
    def deluser(self, session: Session, args: Args) -> Reply:
        """Remove users and close their connections."""
        if DEFAULT in args[2:]:
            raise CommandError("ERR The 'default' user cannot be removed")
        return sum(self._users.remove(name) for name in args[2:])

    @command("acl|list", 2, _ADMIN)
    def list_rules(self, session: Session, args: Args) -> Reply:
        """Show every user as a line of an ACL file."""
        return [user_line(user) for user in self._users.in_order()]

    @command("acl|users", 2, _ADMIN)
    def list_names(self, session: Session, args: Args) -> Reply:
        """List the users' names."""
        return sorted(self._users.by_name)

    @command("acl|whoami", 2, _ANYONE)
    def whoami(self, session: Session, args: Args) -> Reply:
        """Name this connection's user."""
        return session.user.name if session.user else None

    @command("acl|cat", -2, _ANYONE)
    def cat(self, session: Session, args: Args) -> Reply:
        """List the categories, or the commands in one."""
        given = _optional_argument(args)
        if given is None:
            return [name.encode() for name in CATEGORIES]
        category = text(given.lower())
        if category not in CATEGORIES:
            raise CommandError(f"ERR Unknown category '{text(given[:128])}'")
        return [raw(each.name) for each in self._table.everything if category in each.categories]

    @command("acl|genpass", -2, _ANYONE)
    def genpass(self, session: Session, args: Args) -> Reply:
        """Make a random password of 256 bits, or of as many as asked for."""
        given = _optional_argument(args)
        bits = 256 if given is None else integer(given)
        if not 0 < bits <= _MAX_PASSWORD_BITS:
            raise CommandError(
                "ERR ACL GENPASS argument must be the number of bits for the output password, "
                f"a positive number up to {_MAX_PASSWORD_BITS}"
            )
        return secrets.token_hex(_MAX_PASSWORD_BITS // 8)[: (bits + 3) // 4].encode()

    @command("acl|dryrun", -4, _ADMIN, redact=redacted_from(4))
    def dryrun(self, session: Session, args: Args) -> Reply:
        """Say whether a user may run a command, without running it."""
        user, request = self._users.by_name.get(args[2]), args[3:]
        if user is None:
            raise CommandError(f"ERR User '{text(args[2])}' not found")
        try:
            asked = self._table.lookup(request)
        except CommandError:
            raise CommandError(f"ERR Command '{text(request[0])}' not found") from None
        if not asked.accepts(request):
            raise wrong_arity(asked.name)
        denial = user.rights.denial(asked, request, session.db.index)
        return OK if denial is None else raw(user.explain(denial, asked, request))

    @command("acl|log", -2, _ADMIN, differs="Names in an entry are cut at 4,096 bytes.")
    def show_log(self, session: Session, args: Args) -> Reply:
        """Show the latest refused commands and logins, or RESET that list."""
        given = _optional_argument(args)
        if given is not None and given.lower() == b"reset":
            self._denials.clear()
            return OK
        return self._denials.latest(10 if given is None else integer(given))

    @command("acl|load", 2, _ADMIN)
    def load(self, session: Session, args: Args) -> Reply:
        """Replace all users with those in the ACL file."""
        _require_acl_file(session)
        try:
            self._files.load_acl_file()
        except ConfigError as error:
            raise CommandError(
                f"ERR {error} WARNING: ACL errors detected, no change to the previously active "
                "ACL rules was performed"
            ) from None
        return OK

    @command("acl|save", 2, _ADMIN)
    def save(self, session: Session, args: Args) -> Reply:
        """Write all users to the ACL file."""
        _require_acl_file(session)
        try:
            self._files.save_acl_file()
        except ConfigError as error:
            log.warning(f"ACL SAVE failed: {error}")
            raise CommandError(f"ERR There was an error trying to save the ACLs. {error}") from None
        return OK


def _permissions(selector: Selector) -> dict[bytes, Reply]:
    databases = selector.describe_databases()
    return {
        b"commands": b" ".join(selector.describe_commands()),
        b"keys": b" ".join(selector.describe_keys()),
        b"channels": b" ".join(selector.describe_channels()),
        **({b"databases": databases[0]} if databases else {}),
    }


def _optional_argument(args: Args) -> bytes | None:
    if len(args) > 3:
        raise CommandError(
            f"ERR unknown subcommand or wrong number of arguments for '{text(args[1])}'. "
            "Try ACL HELP."
        )
    return args[2] if len(args) == 3 else None


def _require_acl_file(session: Session) -> None:
    if not session.config.aclfile:
        raise CommandError(
            "ERR This Redis instance is not configured to use an ACL file. Set aclfile, or keep "
            "users in the config file with CONFIG REWRITE."
        )
