"""Users, passwords and permissions."""

from replnode.commands.acl.commands import AclCommands
from replnode.commands.acl.denials import DenialLog
from replnode.commands.acl.files import UserFiles
from replnode.commands.acl.rights import RuleBook
from replnode.commands.acl.users import Users
from replnode.commands.admin.clients import describe
from replnode.config import ConfigError
from replnode.engine.core import Engine
from replnode.errors import StartupError


class AccessControl:
    """Build it last: the users that it loads may name any command. Raises `StartupError`."""

    def __init__(self, engine: Engine) -> None:
        config, hooks, executor = engine.config, engine.hooks, engine.executor
        # A script's refusal is logged with the client that ran the script.
        denials = DenialLog(
            config,
            engine.stats.counts,
            lambda session: describe(executor.current or session),
        )
        users = Users(engine.sessions, engine.pubsub, engine.table, denials)
        rule_book = RuleBook(engine.table, config)
        files = UserFiles(config, users, rule_book)
        engine.table.register(AclCommands(engine.table, users, rule_book, files, denials))

        hooks.log_in_as_default = users.log_in_as_default
        hooks.authenticate = users.authenticate
        hooks.user_exists = users.by_name.__contains__
        executor.needs_password = users.needs_password
        config.describe_users = files.lines_for_rewrite
        config.watch(["requirepass"], files.apply_requirepass)
        try:
            files.load_at_start()
        except ConfigError as error:
            raise StartupError(f"Aborting startup because of ACL errors: {error}") from None
