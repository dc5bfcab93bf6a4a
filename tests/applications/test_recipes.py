"""A recipe's page shows the very file that its test runs."""

import pytest

from tests.applications.recipes import CONFIG


@pytest.mark.parametrize("name", ["grpc", "socket-io"])
def test_a_page_shows_its_file(name):
    page = (CONFIG.parent / f"docs/recipes/{name}.md").read_text()

    assert f"```yaml\n{(CONFIG / f'recipes/{name}.yaml').read_text()}```" in page
