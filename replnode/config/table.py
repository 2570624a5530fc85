"""Finds a directive by any of its names, and lists the names that are dropped or refused."""

from replnode.config import inert, settings
from replnode.config.directive import Directive, declared_in

DIRECTIVES: tuple[Directive, ...] = (
    *(found for group in settings.GROUPS for found in declared_in(group, has_effect=True)),
    *(found for group in inert.GROUPS for found in declared_in(group, has_effect=False)),
)
BY_NAME: dict[str, Directive] = {
    name: directive for directive in DIRECTIVES for name in (directive.name, *directive.aliases)
}

# Redis or Valkey accepts these in a file and drops them.
OBSOLETE = (
    "list-max-ziplist-entries",
    "list-max-ziplist-value",
    "lua-replicate-commands",
    "events-per-io-thread",
)
# Ignoring one of these would change what the file means.
REFUSED = {
    "loadmodule": "replnode cannot load modules",
    "rename-command": "replnode cannot rename commands; take them away with ACL rules instead",
    "sentinel": "replnode is not a Sentinel; run redis-sentinel beside it",
}
