"""What the Python drivers share: their command line, their reports and the clients' checks.

A driver reports in JSON lines. A server prints `listening` with its port and `closed` with a
session's code and reason; a client prints `result`, with a value or an error for each check.
"""

import argparse
import asyncio
import json
import os
from collections.abc import Awaitable, Callable, Coroutine
from typing import Protocol

#: A client outlives its result, so that its close gets out; the test then stops it.
LINGER = 60

_tasks: set[asyncio.Task] = set()


class Client(Protocol):
    """One session. `bidi`, `uni` and `datagram` return the echo."""

    async def ready(self) -> None: ...
    async def bidi(self, data: bytes) -> bytes: ...
    async def uni(self, data: bytes) -> bytes: ...
    async def datagram(self, data: bytes) -> bytes: ...
    async def close(self, code: int, reason: str) -> None: ...


def report(event: str, **fields: object) -> None:
    print(json.dumps({"event": event, **fields}), flush=True)


def spawn(coroutine: Coroutine) -> None:
    """Run a server's task, whose failure ends one stream or session and not the server."""

    def done(task: asyncio.Task) -> None:
        _tasks.discard(task)
        if not task.cancelled() and task.exception():
            report("error", error=repr(task.exception()))

    task = asyncio.create_task(coroutine)
    _tasks.add(task)
    task.add_done_callback(done)


def run_server(serve: Callable[[str, str], Coroutine]) -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--cert", required=True)
    parser.add_argument("--key", required=True)
    arguments = parser.parse_args()
    asyncio.run(serve(arguments.cert, arguments.key))


def run_client(create: Callable[[str, str], Client]) -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("url")
    parser.add_argument("--ca", required=True)
    parser.add_argument("--checks", required=True, help="names, separated by commas")
    parser.add_argument("--timeout", type=float, required=True, help="seconds a check")
    arguments = parser.parse_args()
    client = create(arguments.url, arguments.ca)
    asyncio.run(_run_checks(client, arguments.checks.split(","), arguments.timeout))


async def _run_checks(client: Client, names: list[str], seconds: float) -> None:
    async def echo(send: Callable[[bytes], Awaitable[bytes]], size: int) -> None:
        data = os.urandom(size)
        if (got := await send(data)) != data:
            raise ValueError(f"the echo differs: got {len(got)} bytes, sent {size}")

    async def sequential() -> None:
        for count in range(150):
            await echo(client.bidi, 100 + count)

    checks = {
        "ready": client.ready,
        "bidi": lambda: echo(client.bidi, 1 << 20),
        "uni": lambda: echo(client.uni, 50_000),
        "datagram": lambda: echo(client.datagram, 500),
        "large": lambda: echo(client.bidi, 17 << 20),
        "sequential": sequential,
        "uni_reset": lambda: client.uni_reset(),  # which only some clients have
        "close": lambda: client.close(42, "bye"),
    }
    values, errors = {}, {}
    for name in names:
        try:
            values[name] = await asyncio.wait_for(checks[name](), seconds)
        except Exception as error:
            errors[name] = repr(error)
            break
    report("result", values=values, errors=errors)
    await asyncio.sleep(LINGER)
