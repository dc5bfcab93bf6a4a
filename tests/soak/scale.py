"""What ten times the sessions, streams and routes cost the gateway."""

from statistics import median

import trio

from tests.support.real import upstream

_COSTS = {"CPU": "process_cpu_seconds_total", "memory": "process_resident_memory_bytes"}
#: Ten, and room for the noise of a shared machine. A cost that is quadratic would show as 100.
_MOST = 13
#: A ratio is the median of this many, since a machine's speed drifts between its two halves.
_PAIRS = 3


async def sessions(local, gateway, count):
    """Each on a connection of its own, and all open at once."""
    probes = [await local.session(gateway.port, ("h3", "h2")[n % 2]) for n in range(count)]
    for probe in probes:
        await probe.echo(1000)
    return probes


async def streams(local, gateway, count):
    """In each of 40 sessions, all open at once."""
    probes = [await local.session(gateway.port, ("h3", "h2")[n % 2]) for n in range(40)]
    for probe in probes:
        opened = [probe.session.open_stream() for _ in range(count)]
        while any(stream.received < 100 for stream in opened):
            for stream in opened:
                stream.write(bytes(100 - stream.written))
            await probe.next()
    return probes


async def routes(local, gateway, count):
    """One session on each."""
    connection = await local.connect(gateway.port, "h2")
    for number in range(count):
        probe, _ = await local.ask(connection, f"/{number}/room")
        await probe.echo(1)
        probe.session.close()
    return [probe]


async def measure(deployment, local, work, count):
    """Return the gateway's costs in all, and beyond those of an idle one with one route."""
    backend = deployment.echo()
    keys = {"upstreams": {"app": upstream(backend.port)}, "timeouts": {"idle": "10m"}}
    idle = deployment.gateway(**keys)
    base = {name: idle.metric(metric) for name, metric in _COSTS.items()}
    idle.stop()
    if work is routes:
        keys["routes"] = [{"path": f"/{number}", "upstream": "app"} for number in range(count)]
    gateway = deployment.gateway(**keys)
    probes = await work(local, gateway, count)
    totals = {name: gateway.metric(metric) for name, metric in _COSTS.items()}
    gateway.stop()
    backend.stop()
    for probe in probes:
        probe.session.abort()
    await trio.sleep(1)
    return {name: (total, total - base[name]) for name, total in totals.items()}


async def run(deployment, local):
    """Print a table, and return the problems."""
    problems = []
    print("| Ten times the | Cost | In all | Beyond an idle gateway |\n|---|---|---|---|")
    for work, usual in (sessions, 200), (streams, 25), (routes, 500):
        pairs = [
            [await measure(deployment, local, work, count) for count in (usual, 10 * usual)]
            for _ in range(_PAIRS)
        ]
        for cost in _COSTS:
            total, extra = (
                median(many[cost][part] / few[cost][part] for few, many in pairs) for part in (0, 1)
            )
            what = f"{work.__name__}: {usual:,} to {10 * usual:,}"
            print(f"| {what} | {cost} | {total:.1f} times | {extra:.1f} times |", flush=True)
            if total > 10 or extra > _MOST:
                problems.append(f"{cost} grows faster than the {work.__name__}")
    return problems
