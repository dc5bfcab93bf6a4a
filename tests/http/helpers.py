"""What the tests of ordinary requests share."""

VERSIONS = ["http1", "h2", "h3"]


def assert_clean(sim):
    sim.settle()
    assert (sim.gateway.fetches, sim.counters.buffered) == (set(), 0)
    assert [endpoint.load for endpoint in sim.endpoints] == [0]
