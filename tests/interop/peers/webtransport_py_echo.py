"""An HTTP/2 echo server on webtransport-py's sans-I/O session, as its asyncio API hides FIN."""

import asyncio
import contextlib
import ssl

from driver import report, run_server
from webtransport import h2


class Echo:
    def __init__(self) -> None:
        config = h2.Config()
        config.is_server = True
        self.http = h2.Session.create_server(config)
        #: The stream that answers each session's unidirectional stream.
        self.replies: dict[tuple[int, int], int] = {}

    def handle(self, event: h2.Event) -> None:
        match event.type:
            case h2.EventType.SESSION_READY:
                self.http.accept_session(event.session_id)
            case h2.EventType.DATAGRAM:
                self.http.send_datagram(event.session_id, event.data)
            case h2.EventType.STREAM_DATA:
                stream = self.reply_to(event.session_id, event.stream_id)
                self.http.send_stream_data(event.session_id, stream, event.data, event.fin)
            case h2.EventType.SESSION_CLOSED:
                report("closed", code=event.error_code, reason=event.error_message)
            case other:
                report(other.name.lower(), code=event.error_code, reason=event.error_message)

    def reply_to(self, session: int, stream: int) -> int:
        if not stream & 2:
            return stream
        if (session, stream) not in self.replies:
            self.replies[session, stream] = self.http.open_stream(session, True)
        return self.replies[session, stream]


async def connected(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    echo = Echo()
    with contextlib.closing(writer), contextlib.suppress(OSError):
        while True:
            while data := echo.http.send():
                writer.write(data)
            await writer.drain()
            if not (data := await reader.read(65536)):
                return
            echo.http.receive(data)
            while event := echo.http.next_event():
                echo.handle(event)


async def serve(cert: str, key: str) -> None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(cert, key)
    context.set_alpn_protocols(["h2"])
    server = await asyncio.start_server(connected, "127.0.0.1", 0, ssl=context)
    report("listening", port=server.sockets[0].getsockname()[1])
    await server.serve_forever()


if __name__ == "__main__":
    run_server(serve)
