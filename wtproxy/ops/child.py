"""The main program of a worker under a supervisor. Its argument is their channel's descriptor."""

import signal
import socket
import sys
from collections.abc import Collection
from contextlib import suppress

import trio

from wtproxy.config import Config
from wtproxy.net.loop import open_loop
from wtproxy.net.sockets import Bound
from wtproxy.ops import logs
from wtproxy.ops.channel import Channel, ChannelClosed, Command, WorkerSetup
from wtproxy.ops.handover import inherit
from wtproxy.ops.places_link import RemotePlaces
from wtproxy.ops.worker import Worker


async def _main(descriptor: int) -> None:
    channel = Channel(socket.socket(fileno=descriptor))
    start: WorkerSetup = (await channel.receive())[1]
    sockets = [
        Bound(listener, address, _inherit(tcp), _inherit(udp))
        for listener, address, tcp, udp in start.sockets
    ]
    writer = logs.install(start.config.log, start.config.replaced)
    async with open_loop() as loop:
        places = RemotePlaces(loop, socket.socket(fileno=start.places))
        shared = start.instance, start.ids, places
        worker = Worker(loop, start.config, sockets, writer, *shared, accepting=start.accepting)
        worker.gateway.set_drained(start.drained)
        with trio.CancelScope() as serving, suppress(ChannelClosed):

            async def drain() -> None:
                await worker.drain()
                serving.cancel()

            reply: object = None
            while True:
                await channel.send(reply)
                command, argument = await channel.receive()
                if command is Command.DRAIN:
                    loop.spawn(drain)
                reply = await _execute(worker, command, argument)
        # Without a supervisor nothing would ever stop this process, or free its port.
        with loop:
            worker.gateway.close("the supervisor is gone")


async def _execute(worker: Worker, command: Command, argument: object) -> object:
    match command:
        case Command.CONFIGURE:
            assert isinstance(argument, Config)
            try:
                await worker.configure(argument)
            except (OSError, ValueError) as error:
                return str(error)
        case Command.SNAPSHOT:
            return await worker.snapshot()
        case Command.ASK:
            assert callable(argument)
            return [await argument(worker.gateway)]
        case Command.START_ACCEPTING:
            await worker.start_accepting()
        case Command.NOTE_OLDER:
            assert isinstance(argument, Collection)
            await worker.note_older(argument)
        case Command.WIND_DOWN:
            assert isinstance(argument, Collection)
            return await worker.wind_down(argument)
        case Command.STOP:
            worker.stop()
    return None


def _inherit(descriptor: int | None) -> socket.socket | None:
    return None if descriptor is None else inherit(descriptor)


if __name__ == "__main__":
    # A terminal or systemd may signal the whole group. The supervisor alone decides what follows.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR2):
        signal.signal(number, signal.SIG_IGN)
    with suppress(ChannelClosed):
        trio.run(_main, int(sys.argv[1]))
