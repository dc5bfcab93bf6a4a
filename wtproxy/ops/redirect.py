"""The plain HTTP port, which sends every request to `https`."""

import re
import socket
from http import HTTPStatus

from wtproxy.net.loop import Loop
from wtproxy.ops import admin_server
from wtproxy.ops.admin_server import Answer, Call
from wtproxy.ops.reloading import Reloader

_HOST = re.compile(r"([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(?::[0-9]*)?")


async def serve(loop: Loop, sock: socket.socket, reloader: Reloader) -> None:
    async def answer(call: Call) -> Answer:
        if not (host := _HOST.fullmatch(call.host)) or not call.target.startswith("/"):
            return Answer(HTTPStatus.BAD_REQUEST, b"bad host or path\n")
        port = reloader.config.listeners[0].address.port
        authority = host[1] if port == 443 else f"{host[1]}:{port}"
        location = "location", f"https://{authority}{call.target}"
        return Answer(HTTPStatus.PERMANENT_REDIRECT, b"", fields=(location,))

    await admin_server.serve(loop, sock, answer)
