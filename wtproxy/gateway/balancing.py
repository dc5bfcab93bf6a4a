"""Chooses among the servers of an upstream, by load or by a hash."""

import hashlib
import math
from collections.abc import Sequence
from functools import partial

from wtproxy import config
from wtproxy.config import Balance
from wtproxy.core.lease import Lease
from wtproxy.gateway.endpoint import Endpoint
from wtproxy.wire.fields import combined
from wtproxy.wire.messages import HttpRequest, Request
from wtproxy.wire.parameters import cookie_values, query_values


def hash_key(settings: config.Upstream, request: Request | HttpRequest) -> bytes | None:
    """What the choice of a server depends on; None if only on load."""
    name = (settings.hash_header or settings.hash_key or "").encode()
    match settings.balance:
        case Balance.HASH_PATH:
            return request.path.partition(b"?")[0]
        case Balance.HASH_HEADER:
            return combined(request.fields, name)
        case Balance.HASH_QUERY:
            return next(iter(query_values(request.path, name)), None)
        case Balance.HASH_COOKIE:
            return next(iter(cookie_values(request.fields, name)), None)
    return None


class Balancer:
    """Servers with equal load for their weight take turns, each as often as its weight says."""

    def __init__(self) -> None:
        self._turn = 0.0

    def choose(self, key: bytes | None, candidates: Sequence[Endpoint]) -> Endpoint:
        if key is not None:
            return max(candidates, key=partial(_affinity, key))
        return min(candidates, key=lambda each: (each.load.count / each.weight, each.next_turn))

    def take(self, endpoint: Endpoint) -> Lease:
        self._turn = max(self._turn, endpoint.next_turn)
        endpoint.next_turn = self._turn + 1 / endpoint.weight
        return endpoint.load.take()


def _affinity(key: bytes, endpoint: Endpoint) -> float:
    """Weighted rendezvous hashing: replicas agree, and a lost server moves only its own keys."""
    digest = hashlib.blake2b(str(endpoint.address).encode() + b" " + key, digest_size=8).digest()
    uniform = ((int.from_bytes(digest) >> 12) + 0.5) / 2**52
    return endpoint.weight / -math.log(uniform)
