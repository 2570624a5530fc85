"""The CONFIG command, which reads and changes directives while the node runs."""

from replnode import log
from replnode.commands.acl.files import UserFiles
from replnode.commands.syntax.directives import has_directive, has_event_classes
from replnode.config import ConfigError
from replnode.config.compound import BAD_EVENT_CLASS
from replnode.config.directive import Directive, Trait
from replnode.config.model import RejectedChange
from replnode.config.table import BY_NAME
from replnode.engine.arguments import SYNTAX_ERROR
from replnode.engine.core import Engine
from replnode.engine.gate import LOADING_ERROR
from replnode.engine.session import Session
from replnode.engine.table import command
from replnode.resp.glob import matcher
from replnode.resp.replies import OK, CommandError, Reply, raw, text
from replnode.resp.requests import Args

_FLAGS = "admin noscript loading stale"


def _find(name: bytes) -> Directive | None:
    return BY_NAME.get(text(name.lower()))


def _hide_secrets(args: Args) -> Args:
    """Also hides what follows an unknown name, which may be a misspelt `requirepass`."""
    shown = list(args)
    for position in range(3, len(args), 2):
        directive = _find(args[position - 1])
        if directive is None or Trait.SENSITIVE in directive.traits:
            shown[position] = b"(redacted)"
    return shown


class ConfigCommands:
    def __init__(self, engine: Engine, user_files: UserFiles) -> None:
        self._config, self._gate = engine.config, engine.gate
        self._events, self._user_files = engine.events, user_files

    @command("config|get", -3, _FLAGS)
    def get(self, session: Session, args: Args) -> Reply:
        """Show the directives that match any of the names or patterns."""
        found: dict[bytes, tuple[bytes, Directive]] = {}
        for pattern in args[2:]:
            for name, directive in _matching(pattern):
                if has_directive(self._config.imitated.name, text(name.lower())):
                    found.setdefault(name.lower(), (name, directive))
        return {
            name: raw(directive.kind.show(self._config.value(directive)))
            for name, directive in found.values()
        }

    @command(
        "config|set",
        -4,
        _FLAGS,
        redact=_hide_secrets,
        differs="Some directives have no effect: setting one logs a warning.",
    )
    def set(self, session: Session, args: Args) -> Reply:
        """Change directives: all of them or, if one is refused, none."""
        if len(args) % 2:
            raise CommandError(SYNTAX_ERROR)
        texts: dict[Directive, str] = {}
        for name, value in zip(args[2::2], args[3::2], strict=True):
            directive = self._settable(session, name)
            if directive in texts:
                raise _failure(text(name), "duplicate parameter")
            texts[directive] = text(value)
            is_events = directive.name == "notify-keyspace-events"
            if is_events and not has_event_classes(self._config.imitated.name, text(value)):
                raise _failure(directive.name, BAD_EVENT_CLASS)
        try:
            self._config.change(texts)
        except RejectedChange as error:
            spelling = next(name for name in args[2::2] if _find(name) is error.directive)
            raise _failure(text(spelling.lower()), str(error)) from None
        if inert := [directive.name for directive in texts if not directive.has_effect]:
            log.warning(f"These directives have no effect in replnode: {', '.join(inert)}")
        return OK

    @command(
        "config|rewrite",
        2,
        _FLAGS,
        differs="Lines that are already right keep their spelling, and the default user gets "
        "a line only if `requirepass` does not describe it.",
    )
    def rewrite(self, session: Session, args: Args) -> Reply:
        """Bring the config file up to date, keeping its comments."""
        try:
            self._config.rewrite(self._user_files.lines_for_rewrite())
        except ConfigError as error:
            log.warning(f"CONFIG REWRITE failed: {error}")
            raise CommandError(f"ERR {error}") from None
        log.notice("CONFIG REWRITE executed with success.")
        return OK

    @command("config|resetstat", 2, _FLAGS)
    def resetstat(self, session: Session, args: Args) -> Reply:
        """Set the counters of INFO back to zero."""
        self._events.stats_reset.emit()
        return OK

    def _settable(self, session: Session, name: bytes) -> Directive:
        directive = _find(name)
        if directive is None or not has_directive(self._config.imitated.name, text(name.lower())):
            raise CommandError(
                f"ERR Unknown option or number of arguments for CONFIG SET - '{text(name)}'"
            )
        if Trait.FIXED in directive.traits:
            raise _failure(text(name), "can't set immutable config")
        policy = self._config.enable_protected_configs
        is_trusted = policy == "yes" or (policy == "local" and session.link.is_local)
        if Trait.PROTECTED in directive.traits and not is_trusted:
            raise _failure(text(name), "can't set protected config")
        if Trait.NOT_WHILE_LOADING in directive.traits and self._gate.loading:
            raise CommandError(LOADING_ERROR)
        return directive


def _matching(pattern: bytes) -> list[tuple[bytes, Directive]]:
    if not any(character in pattern for character in b"*?["):
        directive = _find(pattern)
        return [(pattern, directive)] if directive else []
    matches = matcher(pattern, nocase=True)
    return [
        (name.encode(), directive)
        for name, directive in BY_NAME.items()
        if Trait.HIDDEN not in directive.traits and matches(name.encode())
    ]


def _failure(name: str, reason: str) -> CommandError:
    return CommandError(f"ERR CONFIG SET failed (possibly related to argument '{name}') - {reason}")
