"""The docs' tables say what the node does."""

import pytest

from replnode.config.table import DIRECTIVES
from tests.docs.generate import PAGES, declared_commands, render
from tests.docs.reference import undocumented


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_the_page_is_current(path):
    page = path.read_text()
    assert "<!-- generated: " in page
    is_current = render(page) == page
    assert is_current, "run `python -m tests.docs.generate`"


def test_the_documented_commands_are_those_that_a_node_has(node):
    def without_generated(names):
        containers = {name.partition("|")[0] for name in names if "|" in name}
        return {name for name in names if not name.endswith("|help")} - containers

    documented = {name for name in declared_commands() if not name.startswith("debug ")}
    served = {name.decode() for name in node.execute("COMMAND", "LIST")}
    assert without_generated(documented) == without_generated(served)


def test_everything_has_a_summary():
    described = [*declared_commands().values(), *(each for each in DIRECTIVES if each.has_effect)]
    assert [each.name for each in described if not each.summary] == []


def test_every_public_name_has_a_docstring():
    assert list(undocumented()) == []
