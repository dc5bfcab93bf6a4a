import pytest

from tests.support.real import Wtproxy


@pytest.fixture
def start_demo(deployment):
    """Starts `wtproxy demo` on free ports, and returns it with the URL of its page."""

    def start(*options):
        demo = Wtproxy("demo", "--listen", "127.0.0.1:0", "--page", "127.0.0.1:0", *options)
        demos.append(deployment.enter_context(demo))
        return demo, demo.wait_for(r"Open (http://\S+) in a browser", 90)[1]

    demos = []
    yield start
    for demo in demos:
        assert "Traceback" not in demo.output
