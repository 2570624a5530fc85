"""The README's example does what it says, and every link and path in the pages leads somewhere."""

import re

import pytest

from replnode.harness import ExplorationError
from tests.support import ROOT

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_the_readmes_example_prints_the_readmes_report(replnode_cluster):
    blocks = dict(re.findall(r"```(python|text)\n(.*?)```", README.read_text(), re.DOTALL))
    defined = {}
    exec(blocks["python"], defined)
    with pytest.raises(ExplorationError) as failure:
        defined["test_a_payment_is_booked_once"](replnode_cluster)
    assert blocks["text"] in str(failure.value)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.is_file(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_architecture_names_files_that_exist():
    paths = re.findall(r"`(\w+/[\w/.]*)`", (ROOT / "docs/architecture.md").read_text())
    assert len(paths) > 30
    homes = ROOT / "replnode", ROOT / "replnode/replication"
    assert [path for path in paths if not any((home / path).exists() for home in homes)] == []
