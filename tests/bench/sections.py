"""What is measured. Each section returns its table, and the targets that it checks."""

from collections import defaultdict
from functools import partial

from tests.bench import paths
from tests.bench.paths import DIRECT, H2_H3, H3_H2, H3_H3, STOCK
from tests.bench.report import Target, median, number, spread, table

REFERENCES = paths.direct, paths.stock, paths.nginx
GATEWAYS = paths.one_gateway, paths.two_gateways, paths.three_gateways
IDLE_SESSIONS = 5000
#: A machine's speed drifts, so the figures that a target compares are measured in turns.
PASSES = 3


def rate(each):
    return each.rate


def ms_each(each):
    return 1e3 * each.cpu_each


def mb(each):
    return each.memory / 1e6


def _on_all(bench, ways, work, **options):
    found = defaultdict(list)
    for way in ways:
        for name, rounds in bench.measure(way, work, **options).items():
            found[name] += rounds
    return found


def _rows(found, *columns):
    return [(name, *(spread(rounds, read) for read in columns)) for name, rounds in found.items()]


def _ratio(found, name, reference, read):
    return median(found[name], read) / median(found[reference], read)


def bulk(bench):
    found = _on_all(bench, PASSES * (REFERENCES + GATEWAYS), "echo")
    header = "Path", "MiB/s each way", "CPU ms a MiB", "Memory, MB"
    targets = [
        Target(
            f"CPU a MiB, {name}, over stock aioquic's", _ratio(found, name, STOCK, ms_each), most
        )
        for name, most in ((H3_H3, 1 / 3), (H3_H2, 1 / 5), (H2_H3, 1 / 5))
    ]
    share = _ratio(found, H3_H3, DIRECT, rate)
    targets.append(Target(f"Rate, {H3_H3}, over Deno's own", share, 0.5, at_least=True))
    return table("One stream, echoed", header, _rows(found, rate, ms_each, mb)), targets


def datagrams(bench):
    found = _on_all(bench, PASSES * (REFERENCES + GATEWAYS), "datagrams")
    lost = {name: sum(each.lost for each in rounds) for name, rounds in found.items()}
    rows = [(*row, str(lost[row[0]])) for row in _rows(found, rate, lambda r: 1e6 * r.cpu_each)]
    header = "Path", "Echoes a second", "CPU µs an echo", "Lost"
    targets = [
        Target(
            f"CPU a datagram, {name}, over stock aioquic's",
            _ratio(found, name, STOCK, ms_each),
            0.5,
        )
        for name in (H3_H2, H2_H3)
    ]
    targets.append(Target("Datagrams lost, HTTP/2 ↔ HTTP/3", lost[H3_H2], 0))
    return table("Datagrams of 1,000 bytes, in bursts of 32", header, rows), targets


def latency(bench):
    ways = *REFERENCES, paths.one_gateway, paths.two_gateways
    idle, busy = (_on_all(bench, ways, work) for work in ("trips", "trips beside bulk"))

    def cell(found, name, percentile):
        def trip(each):
            return each.trip(percentile)

        added = median(found[name], trip) - median(found[DIRECT], trip)
        note = "" if name in (DIRECT, STOCK) else f", {'+' if added >= 0 else ''}{number(added)}"
        return spread(found[name], trip) + note

    rows = [
        (
            "HTTP/3 → HTTP/2 → HTTP/3" if name == H3_H2 else name,
            *(cell(found, name, percentile) for found in (idle, busy) for percentile in (50, 99)),
        )
        for name in idle
        if name != H2_H3
    ]
    header = "Path", "Idle, p50", "Idle, p99", "Beside bulk, p50", "Beside bulk, p99"
    return table("Round trip of 64 bytes in ms, and its difference from Deno's", header, rows), []


def crowd(bench):
    crowds = {
        "nothing": {},
        "90 idle streams": {"idle_streams": 90},
        "1,000 idle streams": {"idle_streams": 1000},
        "90 idle sessions": {"idle_sessions": 90},
        "1,000 idle sessions": {"idle_sessions": 1000},
    }
    found, targets = defaultdict(list), []
    for way in paths.one_gateway, paths.two_gateways:
        for beside, options in PASSES * list(crowds.items()):
            for name, rounds in bench.measure(way, "echo", **options).items():
                found[f"{name} beside {beside}"] += rounds
    for name in H3_H3, H3_H2, H2_H3:
        worst = max(
            _ratio(found, f"{name} beside {beside}", f"{name} beside nothing", ms_each)
            for beside, options in crowds.items()
            if options
        )
        targets.append(Target(f"CPU a MiB, {name}, in the worst crowd over none", worst, 1.3))
    header = "Path", "MiB/s each way", "CPU ms a MiB"
    return table("One stream in a crowd", header, _rows(found, rate, ms_each)), targets


def sessions(bench):
    ways = paths.direct, paths.stock, paths.one_gateway, paths.two_gateways
    found = _on_all(bench, ways, "set up", clients=16)
    header = "Path", "Sessions a second", "CPU ms a session"
    return table("Sessions set up and closed", header, _rows(found, rate, ms_each)), []


def idle(bench):
    def kb_each(each):
        return (each.memory - each.memory_before_load) / IDLE_SESSIONS / 1e3

    def cores(each):
        return each.cpu / each.seconds

    # A round is as long as the time between keep-alives.
    options = {"idle_sessions": IDLE_SESSIONS, "rounds": 3, "seconds": 15}
    found = bench.measure(paths.one_gateway, "nothing", **options)
    targets = [
        Target("KB an idle session", median(found[H3_H3], kb_each), 250),
        Target(f"Cores for {IDLE_SESSIONS:,} idle sessions", median(found[H3_H3], cores), 0.1),
    ]
    title = f"{IDLE_SESSIONS:,} idle sessions, each on its own connections"
    header = "Path", "KB a session", "Cores", "Memory, MB"
    return table(title, header, _rows(found, kb_each, cores, mb)), targets


def distance(bench):
    upstreams = [partial(paths.far_upstream, protocol=protocol) for protocol in ("h3", "h2")]
    near, far = defaultdict(list), defaultdict(list)
    for way in PASSES * (paths.far_client, *upstreams):
        for found, round_trip, warm_up in (near, 0, 1), (far, paths.ROUND_TRIP, 3):
            path = partial(way, round_trip=round_trip)
            for name, rounds in bench.measure(path, "upload", warm_up=warm_up).items():
                found[name] += rounds
    rows = [(name, spread(near[name], rate), spread(far[name], rate)) for name in near]
    targets = [
        Target(
            f"Rate over 50 ms, over that with no delay: {name}",
            median(far[name], rate) / median(near[name], rate),
            0.8,
            at_least=True,
        )
        for name in near
    ]
    header = "The delayed hop", "MiB/s with no delay", "MiB/s over 50 ms"
    return table("One stream, uploaded over a long round trip", header, rows), targets


def workers(bench):
    rows = []
    for count in 1, 2:
        way = partial(paths.one_gateway, workers=count)
        echo = bench.measure(way, "echo", clients=8)[H3_H3]
        set_up = bench.measure(way, "set up", clients=16)[H3_H3]
        rows.append((str(count), spread(echo, rate), spread(echo, ms_each), spread(set_up, rate)))
    header = "Workers", "MiB/s each way, 8 sessions", "CPU ms a MiB", "Sessions a second"
    return table(f"Workers, {H3_H3}", header, rows), []


SECTIONS = {
    section.__name__: section
    for section in (bulk, datagrams, latency, crowd, sessions, idle, distance, workers)
}
