"""The INFO command picks the sections that were asked for, and formats their fields."""

from collections.abc import Callable, Mapping

from replnode.engine.session import Session
from replnode.engine.table import command
from replnode.resp.replies import Reply, Verbatim, raw, text
from replnode.resp.requests import Args

Fields = Mapping[str, object]

_ONLY_WHEN_ASKED = {"commandstats", "latencystats"}
_ONE_LINE = str.maketrans("\r\n", "  ")


class Info:
    def __init__(self, sections: dict[str, list[Callable[[], Fields]]]) -> None:
        """`sections` gives, for each title in order, the functions that supply its fields."""
        self._sections = sections

    @command(
        "info",
        -1,
        "loading stale",
        acl="dangerous",
        differs="Few of the fields about Redis's allocator, threads and event loop. "
        "`used_memory` is what the data would take on Redis; `used_memory_rss` is the process's.",
    )
    def info(self, session: Session, args: Args) -> Reply:
        """Report the node's state, by section."""
        asked = {text(arg).lower() for arg in args[1:]} or {"default"}
        parts, renamed = [], session.config.imitated.info_names
        for title, suppliers in self._sections.items():
            name = title.lower()
            by_default = "default" in asked and name not in _ONLY_WHEN_ASKED
            if by_default or asked & {name, "all", "everything"}:
                fields = {
                    shown: value
                    for supply in suppliers
                    for name, value in supply().items()
                    if (shown := renamed.get(name, name))
                }
                lines = [f"# {title}", *(_line(name, value) for name, value in fields.items())]
                parts.append("\r\n".join(lines) + "\r\n")
        return Verbatim(raw("\r\n".join(parts)))


def _line(name: str, value: object) -> str:
    if isinstance(value, bool):
        value = int(value)
    elif isinstance(value, float):
        value = f"{value:.2f}"
    return f"{name}:{value}".translate(_ONE_LINE)
