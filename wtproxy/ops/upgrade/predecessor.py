"""The new process's side of an upgrade, until it serves."""

import os
import socket
import sys
from collections.abc import Iterable
from typing import Any, Self

from wtproxy.net.sockets import inherit
from wtproxy.ops.upgrade.handover import LINK_VARIABLE, STDERR_VARIABLE, Inheritance
from wtproxy.ops.upgrade.link import Link
from wtproxy.ops.workers import StartError


class Predecessor:
    def __init__(self, link: Link) -> None:
        self.link = link

    @classmethod
    def find(cls) -> Self | None:
        """Return None unless an upgrade started this process. Call it before anything is logged."""
        if (stderr := os.environ.pop(STDERR_VARIABLE, None)) is not None:
            os.dup2(int(stderr), sys.stderr.fileno())
            os.close(int(stderr))
        link = os.environ.pop(LINK_VARIABLE, None)
        return None if link is None else cls(Link(inherit(int(link))))

    async def inheritance(self) -> Inheritance:
        return Inheritance.decode(await self.call("hello"), self.link)

    async def share(self, added: Iterable[tuple[int, socket.socket]]) -> None:
        for index, sock in added:
            await self.call("keep", sock, port=index)

    async def call(self, op: str, sock: socket.socket | None = None, **arguments: object) -> Any:
        if (reply := await self.link.call(op, sock, **arguments)) is None:
            raise StartError("the running gateway has given up the upgrade")
        return reply
