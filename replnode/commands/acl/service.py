"""Builds access control for the server: the ACL commands, and the users that files declare."""

from replnode.commands.acl.commands import AclCommands
from replnode.commands.acl.files import UserFiles
from replnode.commands.acl.rights import RuleBook
from replnode.commands.acl.users import Users
from replnode.config import Config, ConfigError
from replnode.engine.table import CommandTable
from replnode.errors import StartupError


class AccessControl:
    def __init__(self, config: Config, table: CommandTable, users: Users) -> None:
        rule_book = RuleBook(table, config)
        self.files = UserFiles(config, users, rule_book)
        self.commands = AclCommands(table, users, rule_book, self.files, users.denials)
        config.watch(["requirepass"], self.files.apply_requirepass)

    def load_users(self) -> None:
        """Call this once every command is registered, since a rule may name any of them."""
        try:
            self.files.load_at_start()
        except ConfigError as error:
            raise StartupError(f"Aborting startup because of ACL errors: {error}") from None
