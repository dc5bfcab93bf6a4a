"""The ways for a client to end a session. Each takes a conversation that has just echoed."""

import trio

from wtproxy.core.failure import Cause, Failure
from wtproxy.session import events

_VANISHED = Failure(Cause.TERMINATED, "the client vanished")


async def close(talk, connection):
    talk.session.close(42, "bye")


async def abort(talk, connection):
    talk.session.abort()


async def close_in_mid_stream(talk, connection):
    talk.session.open_stream().write(bytes(100_000))
    await trio.sleep(0.005)
    talk.session.close()


async def abort_with_streams_unread(talk, connection):
    talk.session.handler = lambda event: None
    for _ in range(3):
        talk.session.open_stream().write(bytes(100_000))
    await trio.sleep(0.1)
    talk.session.abort()


async def reset_and_stop(talk, connection):
    reset, stopped = talk.session.open_stream(), talk.session.open_stream()
    reset.reset(7, reset.write(bytes(5000)))
    stopped.write(bytes(5000))
    stopped.stop(9)
    codes = set()
    while codes != {7, 9}:
        if isinstance(event := await talk.next(), events.StreamReset | events.StreamStopped):
            codes.add(event.code)
    talk.session.close()


async def close_the_connection(talk, connection):
    connection.close()


async def vanish(talk, connection):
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
