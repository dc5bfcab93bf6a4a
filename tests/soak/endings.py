"""The ways for a client to end a session. Each takes a `ProbeSession` that has just echoed."""

import trio

from wtproxy.core.failure import Cause, Failure
from wtproxy.session import events

_VANISHED = Failure(Cause.TERMINATED, "the client vanished")


async def close(probe, connection):
    probe.session.close(42, "bye")


async def abort(probe, connection):
    probe.session.abort()


async def close_in_mid_stream(probe, connection):
    probe.session.open_stream().write(bytes(100_000))
    await trio.sleep(0.005)
    probe.session.close()


async def abort_with_streams_unread(probe, connection):
    probe.session.handler = lambda event: None
    for _ in range(3):
        probe.session.open_stream().write(bytes(100_000))
    await trio.sleep(0.1)
    probe.session.abort()


async def reset_and_stop(probe, connection):
    reset, stopped = probe.session.open_stream(), probe.session.open_stream()
    reset.reset(7, reset.write(bytes(5000)))
    stopped.write(bytes(5000))
    stopped.stop(9)
    codes = set()
    while codes != {7, 9}:
        if isinstance(event := await probe.next(), events.StreamReset | events.StreamStopped):
            codes.add(event.code)
    probe.session.close()


async def close_the_connection(probe, connection):
    connection.close()


async def vanish(probe, connection):
    """On QUIC without a word, so that the gateway must time out."""
    getattr(connection, "quic", connection).lost(_VANISHED)


ENDINGS = [
    close,
    abort,
    close_in_mid_stream,
    abort_with_streams_unread,
    reset_and_stop,
    close_the_connection,
    vanish,
]
