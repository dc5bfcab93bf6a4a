"""A recipe's page shows the very files that its test runs: each one in config/ that it links to."""

import re

import pytest

from tests.applications.recipes import CONFIG

LINKS = [
    (page, name)
    for page in sorted((CONFIG.parent / "docs/recipes").glob("*.md"))
    for name in sorted(set(re.findall(r"\]\(\.\./\.\./config/([^)]+\.\w+)\)", page.read_text())))
]


@pytest.mark.parametrize(("page", "name"), LINKS, ids=[name for _, name in LINKS])
def test_a_page_shows_its_file(page, name):
    blocks = re.findall(r"^```\w+\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)

    assert (CONFIG / name).read_text() in blocks


def test_every_recipe_s_configuration_is_on_a_page():
    names = {str(path.relative_to(CONFIG)) for path in CONFIG.glob("recipes/**/*.yaml")}

    assert names - {name for _, name in LINKS} == set()
