"""Start a gateway and echo backends, prove every path, and keep serving."""

import argparse
import errno

import trio

from wtproxy.apps import demo
from wtproxy.apps.probe import Report, probe
from wtproxy.cli import arguments as shared
from wtproxy.config import Address, Certificate, Listener, Log
from wtproxy.net.dialler import Dialler
from wtproxy.net.loop import Loop, open_loop
from wtproxy.net.sockets import BindError, Bound, bind
from wtproxy.ops import logs
from wtproxy.ops.process import STOP_SIGNALS
from wtproxy.ops.worker import Worker
from wtproxy.session.context import Context

_USUAL = Address("127.0.0.1", 4433)
_ROW = "{:<29}{:<19}{:>10}{:>10}{:>8}{:>10}  {}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--once", action="store_true", help="exit with the verdict")
    shared.add_listen(parser, None, f"{_USUAL}, or any free port")
    shared.add_certificate(parser)


def main(arguments: argparse.Namespace) -> int:
    return trio.run(_demo, arguments)


async def _demo(arguments: argparse.Namespace) -> int:
    certificate, writer = shared.certificate(arguments), logs.install(Log(level="warning"))
    bound = _bind(arguments.listen)
    async with open_loop() as loop:
        config = demo.start_backends(loop, certificate, bound.address)
        worker = Worker(loop, config, [bound], writer)
        passed = await _prove(loop, bound.address, certificate)
        if passed and not arguments.once:
            print(
                f"\nServing https://{bound.address}/h3 and /h2. Press Ctrl-C to stop.", flush=True
            )
            with trio.open_signal_receiver(*STOP_SIGNALS) as signals:
                await anext(signals)
        worker.stop()
        await worker.drain()
    return 0 if passed else 1


def _bind(address: Address | None) -> Bound:
    try:
        return bind(Listener(address or _USUAL))
    except BindError as error:
        if address or error.errno != errno.EADDRINUSE:
            raise
    return bind(Listener(Address(_USUAL.host, 0)))


async def _prove(loop: Loop, gateway: Address, certificate: Certificate) -> bool:
    print(_ROW.format("client", "upstream", "round trip", "1 MiB", "uni", "datagram", "").rstrip())
    passed = True
    for path in demo.paths(gateway, certificate):
        report = await probe(Dialler(loop), Context(loop.scheduler), path.plan)
        print(_row(path, report), flush=True)
        passed &= report.ok
    print("Every path works." if passed else "Some paths FAILED.", flush=True)
    return passed


def _row(path: demo.Path, report: Report) -> str:
    times = [report.checks.get(name) for name in ("round_trip", "bidi", "uni", "datagram")]
    return _ROW.format(
        f"{path.client} {report.dialect or ''}",
        report.headers.get("wtproxy-echo-hop", path.upstream),
        *("-" if took is None else f"{took:.0f} ms" for took in times),
        "ok" if report.ok else f"FAILED at {report.step}: {report.error}",
    )
