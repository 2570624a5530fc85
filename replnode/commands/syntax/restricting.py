"""Takes out of a node's command table whatever the server that it imitates does not have."""

from collections.abc import Callable
from typing import Any

from replnode.commands.syntax import has_command, has_unknown_options, unknown_options
from replnode.commands.syntax.notation import has
from replnode.engine.arguments import SYNTAX_ERROR
from replnode.engine.table import FLAGS, CommandTable, Handler
from replnode.imitation import Server
from replnode.resp.replies import CommandError, Reply
from replnode.resp.requests import Args

# No option ends in this, so a handler answers as it would to any word that it does not know.
_SPOILER = "\x7f"
# Requests that only Valkey takes, although Redis knows each of their words.
_VALKEY_FORMS: dict[str, Callable[[Args], bool]] = {
    "client|list": lambda args: len(args) > 4 and args[2].lower() == b"type",
    "client|kill": lambda args: len(args) > 3 and any(word.isdigit() for word in args[2::2]),
}


def restrict(table: CommandTable, server: Server) -> None:
    """Call this once every command is registered. It does nothing if no server is imitated."""
    if not server.name:
        return
    for command in list(table.everything):
        if not has_command(server.name, command.name):
            table.remove(command.name)
        elif has_unknown_options(server.name, command.name):
            table.replace_handler(command, _restricted(command.handler, command.name, server.name))
    for change, names in server.flag_changes.items():
        flag = change[1:]
        for command in map(table.__getitem__, names.split()):
            command.flags = command.flags & ~FLAGS[flag] | FLAGS[flag] * (change[0] == "+")
            command.categories |= {flag} & {"blocking"}


def _restricted(handler: Handler, name: str, server: str) -> Handler:
    is_refused_form = None if has(server, "valkey") else _VALKEY_FORMS.get(name)

    def run(session: Any, args: Args) -> Reply:
        if is_refused_form and is_refused_form(args):
            raise CommandError(SYNTAX_ERROR)
        if not (unknown := unknown_options(server, name, args)):
            return handler(session, args)
        spoilt = [arg + _SPOILER.encode() * (at in unknown) for at, arg in enumerate(args)]
        try:
            return handler(session, spoilt)
        except CommandError as error:
            raise CommandError(error.message.replace(_SPOILER, "")) from None

    return run
