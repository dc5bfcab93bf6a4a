"""An echo server on picoquic. It binds every address, so run it only in a network namespace."""

import asyncio

from aiopquic.asyncio.webtransport import serve_webtransport
from aiopquic.quic import events
from aiopquic.quic.configuration import QuicConfiguration
from driver import report, run_server, spawn

PORT = 4433


async def echo_stream(session, source: int) -> None:
    is_unidirectional = source & 2
    sink = await session.create_stream(False, timeout=None) if is_unidirectional else source
    size = 0
    async for event in session.receive_stream_data(source):
        if isinstance(event, events.WebTransportStreamReset):
            report("reset", code=event.error_code, after=size)
            session.reset_stream(sink, event.error_code)
        else:
            size += len(event.data)
            await session.send_stream_data_drained(sink, bytes(event.data), event.end_stream)


async def echo(session) -> None:
    async for event in session.events():
        match event:
            case events.WebTransportNewStream():
                spawn(echo_stream(session, event.stream_id))
            case events.WebTransportDatagramReceived():
                session.send_datagram_frame(bytes(event.data))
            case events.WebTransportSessionClosed():
                report("closed", code=event.error_code, reason=bytes(event.reason).decode())


async def serve(cert: str, key: str) -> None:
    # It writes a qlog to the working directory when a connection ends.
    configuration = QuicConfiguration(is_client=False, qlog_dir=".")
    files = {"cert_file": cert, "key_file": key}
    await serve_webtransport("", PORT, "/", handler=echo, configuration=configuration, **files)
    report("listening", port=PORT)
    await asyncio.Event().wait()


if __name__ == "__main__":
    run_server(serve)
