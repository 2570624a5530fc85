"""Carries out `DEBUG FAULT CLIENT` and `DEBUG FAULT SENTINELS`, for the node and the relay."""

import re

from replnode.faults.clients import ClientFaults
from replnode.faults.link import LinkFault
from replnode.faults.peers import REPLICATION_COMMANDS
from replnode.faults.rules import COMMAND_NAME, Action, Quota, Rule
from replnode.resp.numbers import parse_int
from replnode.resp.replies import OK, CommandError, Reply, text
from replnode.resp.requests import Args

_CONDITIONS = "DELAY ms | THROTTLE bytes_per_s | FRAGMENT bytes | CUT | BLACKHOLE"
_CLIENT_USAGE = (
    f"ERR usage: DEBUG FAULT CLIENT <*|name> {_CONDITIONS} | DROP | HALF-OPEN | HEAL"
    " | ON ... | HITS rule | RELEASE rule | RECORD [OFF] | REQUESTS"
)
_RULE_USAGE = (
    "ERR usage: DEBUG FAULT CLIENT <*|name> ON <*|command[,command...]> [KEY pattern] [SKIP n]"
    " [TIMES n|ALWAYS] LOSE-REQUEST | LOSE-REPLY | ERROR message | DELAY ms | HOLD-REQUEST"
    " | HOLD-REPLY"
)
_SENTINELS_USAGE = f"ERR usage: DEBUG FAULT SENTINELS {_CONDITIONS} | HEAL"
_AMOUNTS = {"delay": "delay_ms", "throttle": "throttle", "fragment": "fragment"}
_ACTIONS = {action.value: action for action in Action}
_ADDRESS = re.compile(rb"((\d+(\.\d+){3}|localhost|\[[\da-f:]+\]):)?\d+")
_MAX_AMOUNT = 2**48
_MAX_NAMED_CONDITIONS = 1000


def obey_client(faults: ClientFaults, words: Args) -> Reply:
    """`words` follow `DEBUG FAULT CLIENT`."""
    if len(words) < 2:
        raise CommandError(_CLIENT_USAGE)
    name = client_name(words[0])
    is_unknown = name is not None and not faults.applications(name)
    reply: Reply = OK
    match [text(word).lower() for word in words[1:]]:
        case ["on", *_]:
            _refuse_an_address(words[0], is_unknown)
            reply = faults.add_rule(parse_rule(name, words[2:]))
        case ["hits", _]:
            return _rule(faults, words[2]).hits
        case ["release", _]:
            rule = _rule(faults, words[2])
            faults.release(rule)
            reply = rule.hits
        case ["drop" | "half-open" as verb]:
            hit = [found for found in faults.applications(name) if not found.is_silenced]
            for conversation in hit:
                if verb == "drop":
                    conversation.is_dropped = True
                else:
                    conversation.is_silenced = True
            reply = len(hit)
        case ["heal"]:
            faults.heal_clients(name)
        case ["record"] | ["record", "off"]:
            faults.record(len(words) == 2)
        case ["requests"]:
            if faults.recorded is None:
                raise CommandError(
                    "ERR nothing is recorded; send DEBUG FAULT CLIENT * RECORD first"
                )
            return [list(entry) for entry in faults.recorded if name in (None, entry[1])]
        case _:
            _refuse_an_address(words[0], is_unknown)
            add_condition(faults, name, words[1:])
            if is_unknown:
                reply = "OK, but it has matched nothing yet: no connection has that name"
    faults.apply()
    return reply


def obey_sentinels(faults: ClientFaults, words: Args) -> Reply:
    """`words` follow `DEBUG FAULT SENTINELS`."""
    if [word.lower() for word in words] == [b"heal"]:
        faults.sentinel_condition = LinkFault()
    else:
        setattr(faults.sentinel_condition, *_condition(words, _SENTINELS_USAGE))
    faults.apply()
    return OK


def client_name(target: bytes) -> bytes | None:
    if not target or not all(ord("!") <= byte <= ord("~") for byte in target):
        raise CommandError(f"ERR no client can have the name '{text(target[:128])}'")
    return None if target == b"*" else target


def add_condition(faults: ClientFaults, name: bytes | None, words: Args) -> None:
    change = _condition(words, _CLIENT_USAGE)
    if name not in faults.conditions and len(faults.conditions) >= _MAX_NAMED_CONDITIONS:
        raise CommandError(f"ERR {_MAX_NAMED_CONDITIONS} client names have faults already")
    setattr(faults.conditions.setdefault(name, LinkFault()), *change)


def parse_rule(name: bytes | None, words: Args) -> Rule:
    """`words` follow `ON`."""
    if len(words) < 2:
        raise CommandError(_RULE_USAGE)
    rule = Rule(name, _commands(words[0]), None, Action.ERROR, Quota())
    while len(words := words[1:]) > 2:
        match words[0].lower(), words[1]:
            case b"key", pattern:
                rule.key_pattern = pattern
            case b"skip", count:
                rule.quota.skip = amount(count, "SKIP")
            case b"times", count:
                is_endless = count.lower() == b"always"
                rule.quota.times = None if is_endless else amount(count, "TIMES", least=1)
            case _:
                raise CommandError(_RULE_USAGE)
        words = words[1:]
    match _ACTIONS.get(text(words[0]).lower()), words[1:]:
        case Action.ERROR, [message]:
            rule.error = message.removeprefix(b"-")
            if not rule.error or b"\r" in message or b"\n" in message:
                raise CommandError("ERR an error's message is one line, such as 'LOADING wait'")
        case Action.DELAY, [duration]:
            rule.action, rule.delay_ms = Action.DELAY, amount(duration, "DELAY")
        case Action() as action, [] if action not in (Action.ERROR, Action.DELAY):
            rule.action = action
        case _:
            raise CommandError(_RULE_USAGE)
    return rule


def amount(word: bytes, what: str, least: int = 0) -> int:
    number = parse_int(word)
    if number is None or not least <= number <= _MAX_AMOUNT:
        raise CommandError(
            f"ERR {what} takes a whole number from {least} up, not '{text(word[:128])}'"
        )
    return number


def _refuse_an_address(target: bytes, is_unknown: bool) -> None:
    if is_unknown and _ADDRESS.fullmatch(target):
        raise CommandError(
            f"ERR {text(target[:128])} matched nothing: DEBUG FAULT CLIENT takes the name that a "
            "connection has from CLIENT SETNAME, or *, and not its address or id"
        )


def _condition(words: Args, usage: str) -> tuple[str, int]:
    """The field of a `LinkFault` that the words set, and its value."""
    match [text(word).lower() for word in words]:
        case ["cut" | "blackhole" as switch]:
            return switch, True
        case [verb, _] if verb in _AMOUNTS:
            return _AMOUNTS[verb], amount(words[1], verb.upper())
    raise CommandError(usage)


def _commands(listed: bytes) -> frozenset[bytes]:
    names = [] if listed == b"*" else listed.split(b",")
    for name in names:
        if not COMMAND_NAME.fullmatch(name):
            raise CommandError(f"ERR '{text(name[:128])}' is not the name of a command")
        if name.upper() in REPLICATION_COMMANDS:
            raise CommandError(f"ERR only a replica sends {text(name)}; put a fault on its link")
    return frozenset(name.upper().replace(b"|", b" ") for name in names)


def _rule(faults: ClientFaults, number: bytes) -> Rule:
    if number not in faults.rules:
        raise CommandError(f"ERR there is no client rule '{text(number[:128])}'")
    return faults.rules[number]
