"""An echo server on pywebtransport."""

from driver import report, run_server, spawn
from pywebtransport import ServerConfig, WebTransportServer
from pywebtransport.types import EventType


async def copy(source, sink) -> None:
    while data := await source.read(max_size=65536):
        await sink.write_all(data=data)
    await sink.write(data=b"", end_stream=True)


async def echo_bidi(session) -> None:
    async for stream in session.incoming_bidirectional_streams():
        spawn(copy(stream, stream))


async def echo_uni(session) -> None:
    async for stream in session.incoming_unidirectional_streams():
        spawn(copy(stream, await session.create_unidirectional_stream()))


async def echo_datagrams(session) -> None:
    while True:
        await session.send_datagram(data=await session.read_datagram())


async def report_close(event) -> None:
    report("closed", code=event.data.get("error_code"), reason=event.data.get("reason"))


async def accept_sessions(connection) -> None:
    async for session in connection.incoming_sessions():
        session.events.once(event_type=EventType.SESSION_CLOSED, handler=report_close)
        await session.accept(wt_protocol=(session.wt_available_protocols or [None])[0])
        for echo in (echo_bidi, echo_uni, echo_datagrams):
            spawn(echo(session))


async def serve(cert: str, key: str) -> None:
    config = ServerConfig(bind_host="127.0.0.1", certfile=cert, keyfile=key)
    # The constructor refuses port 0, though the socket underneath takes it.
    object.__setattr__(config, "bind_port", 0)
    async with WebTransportServer(config=config) as server:
        await server.listen()
        report("listening", port=server.local_addresses[0][1])
        async for connection in server.incoming_connections():
            spawn(accept_sessions(connection))


if __name__ == "__main__":
    run_server(serve)
