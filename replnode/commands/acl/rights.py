"""Holds what a user may do, and builds that from the rules of ACL SETUSER or of a file."""

import contextlib
import dataclasses
import hashlib
import hmac
import re
from collections.abc import Iterable, Iterator

from replnode.commands.acl.selector import Denial, RuleError, Selector
from replnode.config import Config
from replnode.engine.table import Command, CommandTable
from replnode.resp.replies import text
from replnode.resp.requests import Args


class UnmatchedParenthesis(RuleError):
    def __init__(self, rule: bytes) -> None:
        super().__init__("Unmatched parenthesis in selector definition")
        self.rule = rule


@dataclasses.dataclass(slots=True)
class Rights:
    """Only a `RuleBook` changes one, and only before it returns it."""

    selectors: list[Selector]  # the first is the user's own
    enabled: bool = False
    nopass: bool = False
    sanitize: bytes = b"sanitize-payload"  # kept for ACL LIST; payloads are always checked
    password_hashes: tuple[bytes, ...] = ()

    def accepts(self, password: bytes) -> bool:
        """The time taken does not depend on which password matches, or how nearly."""
        given = _hash(password)
        matches = sum(hmac.compare_digest(given, known) for known in self.password_hashes)
        return self.enabled and (self.nopass or matches > 0)

    def denial(self, command: Command, args: Args, db: int | None) -> Denial | None:
        denials = []
        for selector in self.selectors:
            if (denial := selector.denial(command, args, db)) is None:
                return None
            denials.append(denial)
        return max(denials)

    def allows_channel(self, name: bytes, is_pattern: bool) -> bool:
        return any(selector.allows_channel(name, is_pattern) for selector in self.selectors)

    def flags(self) -> list[bytes]:
        return [b"on" if self.enabled else b"off", *[b"nopass"] * self.nopass, self.sanitize]

    def describe(self) -> list[bytes]:
        """Rules that rebuild these rights from a new user's."""
        own, *others = self.selectors
        return [
            *self.flags(),
            *(b"#" + known for known in self.password_hashes),
            *own.describe(),
            *(b"(%b)" % b" ".join(selector.describe()) for selector in others),
        ]


class RuleBook:
    """Turns rules into rights."""

    def __init__(self, table: CommandTable, config: Config) -> None:
        self._table, self._config = table, config

    def build(self, rules: Iterable[bytes], base: Rights | None = None) -> Rights:
        """`base`, or a new user's rights, after all of `rules`. Raises `RuleError`."""
        rights = base or self._new_rights()
        rights = dataclasses.replace(rights, selectors=[each.copy() for each in rights.selectors])
        for rule in list(_join_selectors(rules)):
            try:
                if rule.lower() == b"reset":
                    rights = self._new_rights()
                elif rule:
                    self._apply(rights, rule)
            except RuleError as error:
                error.rule = rule
                raise
        return rights

    def read(self, rules: list[bytes]) -> Rights:
        """The rights on a line of a file. Raises `RuleError`.

        A file has no quoting, so a pattern that ends in `)` looks like the end of its selector,
        and Redis cannot load the `(~f(x) +get)` that it saved. A line that is just as we would save
        it therefore means what it meant then. Any other is read as Redis reads it, if it can be.
        """
        try:
            saved = self.build(_join_widest_selectors(rules))
        except RuleError:
            return self.build(rules)
        if b" ".join(saved.describe()) != b" ".join(rules):
            with contextlib.suppress(RuleError):
                return self.build(rules)
        return saved

    def _new_rights(self) -> Rights:
        return Rights([self._new_selector()])

    def _new_selector(self) -> Selector:
        return Selector(all_channels=self._config.acl_pubsub_default == "allchannels")

    def _apply(self, rights: Rights, rule: bytes) -> None:
        word = rule.lower()
        if word in (b"on", b"off"):
            rights.enabled = word == b"on"
        elif word in (b"nopass", b"resetpass"):
            rights.nopass, rights.password_hashes = word == b"nopass", ()
        elif word in (b"sanitize-payload", b"skip-sanitize-payload"):
            rights.sanitize = word
        elif word == b"clearselectors":
            del rights.selectors[1:]
        elif rule.startswith((b">", b"<", b"#", b"!")):
            _change_password(rights, rule[:1], rule[1:])
        elif rule.startswith(b"("):
            rights.selectors.append(selector := self._new_selector())
            for inner in rule[1:-1].split():
                self._apply_to_selector(selector, inner)
        else:
            self._apply_to_selector(rights.selectors[0], rule)

    def _apply_to_selector(self, selector: Selector, rule: bytes) -> None:
        selector.apply(rule, self._table, self._config.imitated.name)


def explain(error: RuleError) -> str:
    """For a file's line. Only a rule that cannot be a password is quoted."""
    if error.names_unknown_command:
        return f"Error in applying operation '{text(error.rule)}': {error}"
    return str(error)


def _hash(password: bytes) -> bytes:
    return hashlib.sha256(password).hexdigest().encode()


def _change_password(rights: Rights, sign: bytes, operand: bytes) -> None:
    digest = _hash(operand) if sign in (b">", b"<") else operand
    if not re.fullmatch(rb"[0-9a-f]{64}", digest):
        raise RuleError(
            "The password hash must be exactly 64 characters and contain only lowercase "
            "hexadecimal characters"
        )
    if sign in (b">", b"#"):
        rights.nopass = False
        if digest not in rights.password_hashes:
            rights.password_hashes += (digest,)
    elif digest in rights.password_hashes:
        rights.password_hashes = tuple(kept for kept in rights.password_hashes if kept != digest)
    else:
        raise RuleError("The password you are trying to remove from the user does not exist")


def _join_widest_selectors(rules: list[bytes]) -> Iterator[bytes]:
    """Each selector runs to the last `)` before the next one."""
    starts = [at for at, rule in enumerate(rules) if rule.startswith(b"(")]
    yield from rules[: starts[0] if starts else None]
    for start, stop in zip(starts, [*starts[1:], len(rules)], strict=False):
        end = max((at + 1 for at in range(start, stop) if rules[at].endswith(b")")), default=stop)
        yield b" ".join(rules[start:end])
        yield from rules[end:stop]


def _join_selectors(rules: Iterable[bytes]) -> Iterator[bytes]:
    """A selector may be spread over several words: `(~a`, `+get)`."""
    pending: list[bytes] = []
    for rule in rules:
        pending.append(rule)
        if rule.endswith(b")") or not pending[0].startswith(b"("):
            yield b" ".join(pending)
            pending = []
    if pending:
        raise UnmatchedParenthesis(pending[0])
