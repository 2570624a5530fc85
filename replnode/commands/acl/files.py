"""Loads and saves users, which are either `user` lines in the config file or an ACL file."""

from collections.abc import Iterable

from replnode import log
from replnode.commands.acl.rights import Rights, RuleBook, explain
from replnode.commands.acl.selector import SEPARATOR, RuleError
from replnode.commands.acl.users import DEFAULT, User, Users, open_rights
from replnode.config import Config, ConfigError
from replnode.config.rewrite import replace_file
from replnode.config.syntax import Line, read_path, split_lines
from replnode.resp.replies import raw, text

BAD_NAME = "Usernames can't contain spaces or null characters"
_MAX_ERRORS_SHOWN = 10


def user_line(user: User) -> bytes:
    return b" ".join([b"user", user.name, *user.rights.describe()])


class UserFiles:
    """Its methods raise `ConfigError`."""

    def __init__(self, config: Config, users: Users, rule_book: RuleBook) -> None:
        self._config, self._users, self._rule_book = config, users, rule_book
        # Users from an included file or the command line, where a rewrite cannot reach.
        self._declared_elsewhere: dict[bytes, tuple[Line, Rights]] = {}

    def load_at_start(self) -> None:
        config = self._config
        if config.aclfile and config.user_lines:
            raise ConfigError(
                f"{config.user_lines[0].place}: users are declared both here and by aclfile; "
                "choose one of the two"
            )
        self.apply_requirepass()
        if config.aclfile:
            self.load_acl_file()
        declared = self._parse(config.user_lines)
        for line, (name, rights) in zip(config.user_lines, declared.items(), strict=True):
            self._users.put(name, rights)
            if line.place.rpartition(":")[0] != config.file:
                self._declared_elsewhere[name] = line, rights
        default = self._users.default.rights
        if config.requirepass and (default.nopass or not default.accepts(raw(config.requirepass))):
            log.warning("requirepass has no effect: the ACL rules for the default user replace it")

    def apply_requirepass(self) -> None:
        self._users.put(DEFAULT, self._with_requirepass(self._users.default.rights))

    def load_acl_file(self) -> None:
        """Replace all users or, if any line is wrong, none."""
        path = self._config.aclfile
        try:
            content = read_path(path)
        except OSError as error:
            raise ConfigError(
                f"Error loading ACLs, opening file '{path}': {error.strerror}"
            ) from None
        # An ACL file has no quoting and no comments.
        lines = [
            Line(f"{path}:{number}", [text(word) for word in raw(line).split()])
            for number, line in enumerate(split_lines(content), 1)
        ]
        self._users.replace_all(self._parse(line for line in lines if line.words))

    def save_acl_file(self) -> None:
        lines = [user_line(user) + b"\n" for user in self._users.in_order()]
        try:
            replace_file(self._config.aclfile, b"".join(lines))
        except OSError as error:
            raise ConfigError(f"Writing '{self._config.aclfile}': {error.strerror}") from None

    def lines_for_rewrite(self) -> list[list[str]]:
        if self._config.aclfile:
            return []
        wanted = {user.name: user.rights for user in self._users.in_order()}
        for name, (line, rights) in self._declared_elsewhere.items():
            if wanted.pop(name, None) != rights:
                raise ConfigError(
                    f"Rewriting config file: user '{text(name)}' has changed, "
                    f"but is declared outside the file ({line.place})"
                )
        # Such a line would silently outrank a later edit of requirepass.
        if wanted.get(DEFAULT) == self._with_requirepass(open_rights()):
            del wanted[DEFAULT]
        return [list(map(text, [name, *rights.describe()])) for name, rights in wanted.items()]

    def _with_requirepass(self, rights: Rights) -> Rights:
        password = raw(self._config.requirepass)
        rules = [b"resetpass", b">" + password] if password else [b"nopass"]
        return self._rule_book.build(rules, rights)

    def _parse(self, lines: Iterable[Line]) -> dict[bytes, Rights]:
        declared: dict[bytes, Rights] = {}
        problems = []
        for line in lines:
            try:
                self._declare(line, declared)
            except RuleError as error:
                problems.append(f"{line.place}: {explain(error)}.")
        if problems:
            raise ConfigError(" ".join(problems[:_MAX_ERRORS_SHOWN]))
        return declared

    def _declare(self, line: Line, declared: dict[bytes, Rights]) -> None:
        if line.name != "user" or len(line.words) < 2:
            raise RuleError("The line should start with user keyword followed by the username")
        name, *rules = map(raw, line.words[1:])
        if not name or SEPARATOR.search(name):
            raise RuleError(BAD_NAME)
        if name in declared:
            raise RuleError(f"Duplicate user '{text(name)}' found")
        declared[name] = self._rule_book.read(rules)
