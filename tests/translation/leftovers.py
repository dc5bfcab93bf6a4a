"""Whether a gateway has let go of everything."""


def assert_nothing_is_left(world, gateway, seconds=100):
    """Call it when every session has been ended. `seconds` lets the connections idle out."""
    world.run(seconds)
    assert not gateway.visits
    assert gateway.context.tally.buffered == 0
    assert not gateway.reception.census.places
    assert not gateway.upstream_connections
    assert gateway.idle
    assert world.timers == []
