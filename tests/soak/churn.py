"""Sessions that end in every way, beside reloads and backend restarts."""

import itertools
import random
import signal
from collections import Counter
from contextlib import suppress
from statistics import median

import trio

from tests.soak.endings import ENDINGS
from tests.support.real import TIMEOUT, DialFailed, Wtproxy, eventually, upstream
from wtproxy.apps.checks import CheckFailed
from wtproxy.transports.request_stream import NullListener
from wtproxy.wire.messages import HttpRequest, Request, write_http_request

_CLIENTS = 8
_RELOAD_EVERY, _RESTART_EVERY, _SAMPLE_EVERY = 7, 31, 5
#: How much the last third's median may exceed the middle third's.
_FLAT = {"process_resident_memory_bytes": 1.05, "process_open_fds": 1.25}
_TIMEOUTS = {"idle": "5s", "linger": "1s"}
_NO_ROUTE = {"h3": 405, "h2": 406, "websocket": 404}


class Churn:
    def __init__(self, deployment, local):
        self._deployment, self._local = deployment, local
        self._random = random.Random(1)
        self._backends = {protocol: deployment.echo() for protocol in ("h3", "h2")}
        self._gateway = deployment.gateway(**self._keys(0))
        #: By protocol: when its backend was last down.
        self._down_until = dict.fromkeys(self._backends, 0.0)
        self.counts = Counter()
        self.problems = []

    async def run(self, seconds):
        gateway, samples = self._gateway, {name: [] for name in _FLAT}
        descriptors = gateway.metric("process_open_fds")
        end = trio.current_time() + seconds
        async with trio.open_nursery() as nursery:
            for _ in range(_CLIENTS):
                nursery.start_soon(self._client, end)
            nursery.start_soon(self._every, _RELOAD_EVERY, end, self._reload)
            nursery.start_soon(self._every, _RESTART_EVERY, end, self._restart)
            while trio.current_time() < end:
                for name, values in samples.items():
                    values.append(await trio.to_thread.run_sync(gateway.metric, name))
                await trio.sleep(_SAMPLE_EVERY)

        for name, values in samples.items():
            third = len(values) // 3
            thirds = [median(values[n * third : (n + 1) * third]) for n in range(3)]
            print(f"{name}, median of each third: {', '.join(f'{v:,.0f}' for v in thirds)}")
            if thirds[2] > _FLAT[name] * thirds[1]:
                self.problems.append(f"{name} is not flat")
        await self._check_at_rest(descriptors)
        self.counts["MiB echoed"] = round(gateway.metric("wtproxy_stream_bytes_total") / 2**21)

    async def _check_at_rest(self, descriptors):
        gauges = ["sessions_active", "requests_active", "buffered_bytes", "connections_active"]
        at_rest = {f"wtproxy_{name}": 0 for name in [*gauges, "upstream_load"]}
        for name, most in (at_rest | {"process_open_fds": descriptors}).items():
            with suppress(trio.TooSlowError):
                await eventually(lambda name=name, most=most: self._gateway.metric(name) <= most)
            print(f"{name} at rest: {(value := self._gateway.metric(name)):g}")
            if not 0 <= value <= most:
                self.problems.append(f"{name} is {value:g} at rest")

    def _keys(self, generation):
        return {
            "routes": [
                {"path": f"/{p}", "upstream": p, "strip_prefix": True} for p in self._backends
            ],
            "upstreams": {p: upstream(each.port, protocol=p) for p, each in self._backends.items()},
            # A changed limit makes the gateway replace its upstream connections.
            "limits": {"streams": 200 + generation % 2},
            "timeouts": _TIMEOUTS,
            "log": {"level": "warning"},
        }

    async def _every(self, seconds, end, action):
        for count in itertools.count(1):
            if trio.current_time() + seconds > end:
                return
            await trio.sleep(seconds)
            await action(count)

    async def _reload(self, count):
        self._deployment.write(**self._keys(count))
        self._gateway.send_signal(signal.SIGHUP)
        self.counts["reloads"] += 1

    async def _restart(self, count):
        protocol, deployment = list(self._backends)[count % 2], self._deployment
        self._down_until[protocol] = float("inf")
        (old := self._backends[protocol]).stop()
        address = f"127.0.0.1:{old.port}"
        new = Wtproxy(
            "echo", "--listen", address, "--cert", deployment.cert, "--key", deployment.key
        )
        self._backends[protocol] = await trio.to_thread.run_sync(deployment.start, new)
        # A pooled connection to the old process is found dead only when it is next used.
        self._down_until[protocol] = trio.current_time() + 5
        self.counts["restarts"] += 1

    async def _client(self, end):
        choice = self._random.choice
        while (began := trio.current_time()) < end:
            protocol, carriage = choice(list(self._backends)), choice(["h3", "h2", "websocket"])
            kind = choice([*ENDINGS, "/close", "/abort", "cancel", "no route", "request"])
            name = getattr(kind, "__name__", kind)
            try:
                with trio.fail_after(TIMEOUT):
                    await self._visit(carriage, f"/{protocol}", kind)
                self.counts[name] += 1
            except (CheckFailed, DialFailed, trio.TooSlowError) as error:
                if began < self._down_until[protocol] and "differs" not in str(error):
                    self.counts["cut by a restart"] += 1
                    await trio.sleep(0.1)
                else:
                    self.problems.append(f"{carriage} to {protocol}, {name}: {error!r}")

    async def _visit(self, carriage, path, kind):
        connection = await self._local.connect(self._gateway.port, carriage)
        try:
            if kind == "cancel":
                session = connection.open_session(Request(b"localhost", path.encode()))
                session.handler = lambda event: None
                await trio.sleep(self._random.random() / 200)
                session.abort()
            elif kind == "request":
                await _fetch(connection, path)
            elif kind == "no route":
                _expect(
                    (await self._local.ask(connection, "/nowhere"))[1].status, _NO_ROUTE[carriage]
                )
            else:
                await self._converse(connection, path, kind)
        finally:
            connection.go_away()
            self._local.context.timer().start(2, connection.close)

    async def _converse(self, connection, path, kind):
        by_the_backend = isinstance(kind, str)
        probe, response = await self._local.ask(connection, path + kind if by_the_backend else path)
        _expect(response.status, 200)
        if by_the_backend:
            try:
                await probe.echo(1000)
            except CheckFailed as ending:
                _expect("7 server bye" in str(ending), kind == "/close")
                return
            raise CheckFailed("the backend's ending did not arrive")
        await probe.echo(self._random.choice([1, 1000, 30_000, 300_000]))
        await probe.echo(self._random.randrange(1, 5000), unidirectional=True)
        await probe.echo_datagram(self._random.randrange(1, 1200))
        await kind(probe, connection)


async def _fetch(connection, path):
    statuses, done = [], trio.Event()
    reader = NullListener(connection.open_request())
    reader.on_headers = lambda block: statuses.append(block[0][1])
    reader.on_end = reader.on_abort = lambda *_: done.set()
    reader.stream.send_headers(
        write_http_request(HttpRequest(b"localhost", path.encode())), end=True
    )
    await done.wait()
    _expect(statuses, [b"200"])


def _expect(found, wanted):
    if found != wanted:
        raise CheckFailed(f"got {found}, not {wanted}")
