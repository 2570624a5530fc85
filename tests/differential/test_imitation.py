"""A node that imitates a server, against that server, on every data command of every server.

Replies, errors, events and data must be the same. Effects may differ in details, such as which
unchanged fields they name, so the real replica's data shows that they say the same.
"""

import pytest

from replnode.imitation import SERVERS
from tests.differential import templates
from tests.differential.rig import Rig
from tests.differential.test_sequences import SOAK, explore

NEWER_FIELDS = templates.FIELD_DEADLINES + templates.FIELD_WRITES + templates.REDIS_8_FIELDS
FAMILIES = [
    templates.FAMILIES["all"],
    templates.DISPUTED,
    templates.REDIS_8 + templates.VALKEY_9,
    NEWER_FIELDS + templates.HASHES,
]


@pytest.mark.parametrize("examples", [2, pytest.param(60, marks=SOAK)])
@pytest.mark.parametrize("server", SERVERS)
def test_an_imitating_node_answers_as_the_real_server(start_node, server, examples):
    with Rig(start_node, [server], events="AEn", imitate=server) as rig:
        explore(rig, FAMILIES, examples, ["replies", "events"], server != "redis-7.2")
