"""Every recipe's verdict holds on replnode, and is confirmed on real servers behind the relay."""

import pytest

from tests.recipes.pages import examples, run_pytest
from tests.support import require_server


@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    "server", ["replnode", "redis-8.8", pytest.param("valkey-9", marks=pytest.mark.soak)]
)
def test_the_recipes(tmp_path, server):
    require_server(server)
    source = examples("docs/recipes.md")
    output = run_pytest(tmp_path, source, server=server, relay=server != "replnode")
    assert output.splitlines()[-1].startswith(f"{source.count('def test_')} passed"), output
