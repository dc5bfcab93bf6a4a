from pathlib import Path

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from wtproxy.config import ConfigError, load

EXAMPLE = (Path(__file__).parents[2] / "config" / "edge.yaml").read_bytes()
PLAIN = b"".join(line.partition(b"#")[0].rstrip() + b"\n" for line in EXAMPLE.splitlines())
TOKENS = [
    *(bytes([byte]) for byte in b"\t\n []{},'\"|>?~%-:"),
    *(b": ", b"- ", b"&a ", b"*a", b"<<: ", b"!!set ", b"\n---\n", b'"\\ud800"', b"9" * 5000),
]
EDITS = st.tuples(
    st.integers(0, len(PLAIN)), st.integers(0, 20), st.sampled_from(TOKENS) | st.binary(max_size=4)
)


@settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=300,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(edits=st.lists(EDITS, min_size=1, max_size=3))
def test_a_mutated_file_loads_or_gets_located_one_line_errors(save, edits):
    content = PLAIN
    for start, length, insertion in edits:
        content = content[:start] + insertion + content[start + length :]
    try:
        config = load(save(content)).config
    except ConfigError as error:
        problems = error.problems
    else:
        assert {route.upstream for route in config.routes} <= set(config.upstreams)
        return
    assert problems
    for problem in problems:
        assert problem.line >= 1
        assert "; " in problem.message
        assert str(problem).isprintable()
