"""The rules of `DEBUG FAULT SYNC`, which makes a full sync stand still at one of its phases.

| phase | on the | the sync stands still |
| --- | --- | --- |
| window | master | before the fork |
| forked | master | after the fork, with none of the snapshot sent |
| transfer | master | with a part of the snapshot sent |
| load | replica | before the load, while clients are still served the old data |
| loading | replica | inside the load, while clients get -LOADING |
"""

from replnode.resp.replies import CommandError, text
from replnode.resp.requests import Args

PHASES = ("window", "forked", "transfer", "load", "loading")


def parse_sync_fault(words: Args) -> str | None:
    """The phase to stop at, or None for RELEASE. `words` are those after DEBUG FAULT SYNC."""
    match [text(word).lower() for word in words]:
        case ["stop", phase] if phase in PHASES:
            return phase
        case ["release"]:
            return None
    raise CommandError(f"ERR usage: DEBUG FAULT SYNC STOP {'|'.join(PHASES)} | RELEASE")
