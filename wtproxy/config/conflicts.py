"""Mistakes that take two keys to make. Each check uses whatever is valid and skips the rest."""

from collections.abc import Iterator

from wtproxy.config.address import Address
from wtproxy.config.model import Balance, UpstreamProtocol
from wtproxy.config.problems import Problem
from wtproxy.config.quantities import format_size
from wtproxy.config.schema import Setting
from wtproxy.config.wording import quote, suggest


def find_conflicts(root: Setting) -> Iterator[Problem]:
    yield from _shared_addresses(root)
    yield from _repeated_routes(root)
    yield from _unknown_upstreams(root)
    yield from _inverted_windows(root)
    yield from _untrusted_proxy_protocol(root)
    for upstream in root["upstreams"]:
        yield from _upstream_conflicts(upstream)


def _shared_addresses(root: Setting) -> Iterator[Problem]:
    by_port: dict[int, list[Setting]] = {}
    for owner in (*root["listeners"], root["admin"]):
        address = owner["address"]
        if not address.valid or address.value.port == 0:
            continue
        earlier = by_port.setdefault(address.value.port, [])
        if other := next((each for each in earlier if _overlap(each.value, address.value)), None):
            yield address.problem(
                f"{address.value} is taken by {other.value} on line {other.line}; use another port"
            )
        else:
            earlier.append(address)


def _overlap(one: Address, other: Address) -> bool:
    """Whether two addresses on one port cannot both be bound."""
    hosts = {one.host, other.host}
    everything = {"0.0.0.0", "::"} & hosts
    return len(hosts) == 1 or (bool(everything) and (":" in one.host) == (":" in other.host))


def _repeated_routes(root: Setting) -> Iterator[Problem]:
    seen: dict[tuple[str | None, str], Setting] = {}
    for route in root["routes"]:
        host, path = route["host"], route["path"]
        if host.valid and path.valid:
            first = seen.setdefault((host.value, path.value), route)
            if first is not route:
                yield route.problem(
                    f"has the same host and path as the route on line {first.line}; "
                    "change or remove one"
                )


def _unknown_upstreams(root: Setting) -> Iterator[Problem]:
    names = dict.fromkeys(map(str, root["upstreams"].parts))
    for route in root["routes"]:
        name = route["upstream"]
        if names and name.valid and name.value not in names:
            yield name.problem(
                f"unknown upstream {quote(name.value)}; {suggest(name.value, names)}"
            )


def _inverted_windows(root: Setting) -> Iterator[Problem]:
    stream, session = root["limits"]["stream_window"], root["limits"]["session_window"]
    if stream.valid and session.valid and stream.value > session.value:
        # A default stands on its section's line, so the later of the two is one that was written.
        yield max(stream, session, key=lambda setting: setting.line).problem(
            f"stream_window ({format_size(stream.value)}) is larger than session_window "
            f"({format_size(session.value)}); lower the first or raise the second"
        )


def _untrusted_proxy_protocol(root: Setting) -> Iterator[Problem]:
    for listener in root["listeners"]:
        flag = listener["proxy_protocol"]
        if flag.value is True and root["trusted_proxies"].value == ():
            yield flag.problem("no address may send the header; list them in trusted_proxies")


def _upstream_conflicts(upstream: Setting) -> Iterator[Problem]:
    protocol, enabled = upstream["protocol"], upstream["tls"]["enabled"]
    if enabled.value is False and protocol.valid and protocol.value is not UpstreamProtocol.HTTP1:
        yield enabled.problem("only HTTP/1.1 works without TLS; add protocol: http1")
    balance, header = upstream["balance"], upstream["hash_header"]
    if balance.valid and header.valid:
        if balance.value is Balance.HASH_HEADER and header.value is None:
            yield balance.problem("needs the name of a field; add hash_header")
        elif balance.value is not Balance.HASH_HEADER and header.value is not None:
            yield header.problem("has no effect; add balance: hash_header")
