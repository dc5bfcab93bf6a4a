"""Keeps the keys that a JWKS URL serves."""

from collections.abc import Callable, Iterable
from functools import partial
from math import inf

from wtproxy import config, log
from wtproxy.config import Route, UpstreamProtocol, UpstreamTls
from wtproxy.config.access import HttpsUrl, Jwt
from wtproxy.config.token_keys import TokenKey, parse_key_set
from wtproxy.core.failure import Failure
from wtproxy.core.limits import MIB
from wtproxy.core.scheduler import Callback
from wtproxy.gateway.auth import subrequest
from wtproxy.gateway.endpoint import DialContext
from wtproxy.gateway.upstream import Upstream
from wtproxy.wire.messages import HttpRequest

#: Between fetches that nobody asks for, which is how long a withdrawn key still works.
REFRESH_INTERVAL = 300.0
#: Between any two fetches, so that tokens with made-up key ids cannot flood the server.
LEAST_INTERVAL = 5.0
_FIELDS = (b"accept", b"application/json"), (b"user-agent", b"wtproxy")


class KeyServer:
    """The last good keys stay for as long as fetches fail."""

    def __init__(self, shared: DialContext, url: HttpsUrl, ca: str | None) -> None:
        self.keys: tuple[TokenKey, ...] = ()
        #: Why the last fetch failed, if it did.
        self.error: str | None = None
        self._shared = shared
        self._url = url
        self._settings = config.Upstream((url.server,), UpstreamProtocol.HTTP1, tls=UpstreamTls(ca))
        self._waiters: dict[Callable[[None], None], None] = {}
        self._is_fetching = self._is_retired = False
        self._fetched_at = -inf
        self._timer = shared.context.timer()
        self._fetch()

    def refresh(self, done: Callable[[None], None]) -> Callback:
        """Call back once the keys are as fresh as they may be. Return what cancels that."""
        now = self._shared.context.scheduler.now()
        if not self._is_fetching and now >= self._fetched_at + LEAST_INTERVAL:
            self._fetch()
        if self._is_fetching:
            self._waiters[done] = None
        else:
            done(None)
        return lambda: self._waiters.pop(done, None)

    def retire(self) -> None:
        self._is_retired = True
        if not self._is_fetching:
            self._timer.cancel()

    def _fetch(self) -> None:
        context, server = self._shared.context, self._url.server
        self._is_fetching = True
        self._upstream = Upstream(self._shared, str(self._url), self._settings)
        authority = str(server).removesuffix(":443").encode()
        request = HttpRequest(authority, self._url.path.encode(), _FIELDS)
        cancel = subrequest.get(context, self._upstream, request, MIB, self._on_reply)
        self._timer.start(2 * context.timeouts.connect, cancel)

    def _on_reply(self, reply: subrequest.Reply | Failure) -> None:
        self._upstream.retire()
        self._is_fetching, self._fetched_at = False, self._shared.context.scheduler.now()
        error = self._take_keys(reply)
        if error and error != self.error:
            log.warning("keys_failed", url=self._url, error=error, keys_kept=len(self.keys))
        self._shared.stats.key_fetches["failure" if error else "success"] += 1
        self.error = error
        self._timer.cancel()
        if not self._is_retired:
            self._timer.start(LEAST_INTERVAL if error else REFRESH_INTERVAL, self._fetch)
        waiters, self._waiters = self._waiters, {}
        for waiter in waiters:
            self._shared.context.scheduler.background(partial(waiter, None))

    def _take_keys(self, reply: subrequest.Reply | Failure) -> str | None:
        if isinstance(reply, Failure):
            return reply.detail
        if reply.response.status != 200:
            return f"it answered with {reply.response.status}"
        try:
            self.keys = parse_key_set(reply.body, is_public=True)
        except ValueError as error:
            return f"its answer {error}"
        return None


class KeyServers:
    """One for each URL, which routes share and which outlasts a reload."""

    def __init__(self, shared: DialContext) -> None:
        self._shared = shared
        self._servers: dict[tuple[object, str | None], KeyServer] = {}

    def configure(self, routes: Iterable[Route]) -> None:
        before, self._servers = self._servers, {}
        for jwt in filter(None, (route.auth.jwt for route in routes)):
            if isinstance(jwt.keys, HttpsUrl) and not self.find(jwt):
                kept = before.pop((jwt.keys, jwt.ca), None)
                self._servers[jwt.keys, jwt.ca] = kept or KeyServer(self._shared, jwt.keys, jwt.ca)
        for server in before.values():
            server.retire()

    def find(self, jwt: Jwt) -> KeyServer | None:
        return self._servers.get((jwt.keys, jwt.ca)) if isinstance(jwt.keys, HttpsUrl) else None
