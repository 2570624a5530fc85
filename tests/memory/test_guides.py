"""The examples in the guides to memory limits and to imitation run as they are printed."""

import pytest

from tests.recipes.pages import examples, run_pytest


@pytest.mark.parametrize("page", ["docs/memory.md", "docs/imitating.md"])
def test_the_examples_pass(tmp_path, page):
    source = examples(page)
    assert f"{source.count('def test_')} passed" in run_pytest(tmp_path, source)
