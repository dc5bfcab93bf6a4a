"""Whether a gateway has let go of everything."""


def assert_nothing_is_left(world, gateway, seconds=100):
    """Call it when every session has been ended. `seconds` lets the connections idle out."""
    world.run(seconds)
    assert not gateway.visits
    assert gateway.context.counters.buffered == 0
    assert not gateway.acceptor.limiter.places
    assert not gateway.upstream_connections
    assert gateway.idle
    assert world.timers == []
