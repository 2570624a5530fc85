"""Every recipe's verdict holds on replnode, and is confirmed on real servers behind the relay."""

import pytest

from tests.recipes.pages import examples, run_pytest
from tests.support import require_server


@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    "server",
    ["replnode", *(pytest.param(s, marks=pytest.mark.soak) for s in ("redis-8.8", "valkey-9"))],
)
def test_the_recipes(tmp_path, server):
    require_server(server)
    source = examples("docs/recipes.md")
    output = run_pytest(tmp_path, source, server=server, relay=server != "replnode")
    assert output.splitlines()[-1].startswith(f"{source.count('def test_')} passed"), output


def test_a_sample_of_the_recipes_on_redis(tmp_path):
    require_server("redis-8.8")
    sample = "counts or own_retry or answered_write"
    source = examples("docs/recipes.md")
    output = run_pytest(tmp_path, source, "-k", sample, server="redis-8.8", relay=True)
    assert output.splitlines()[-1].startswith("4 passed"), output
