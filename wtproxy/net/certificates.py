"""A server's certificates, chosen by the name that the client asks for."""

import math
import ssl
import time
from collections.abc import Sequence

from wtproxy.config import Certificate
from wtproxy.core.context import Tracing
from wtproxy.net import tls

#: In order of preference.
_ALPN = ("h2", "http/1.1")
#: In seconds. Whoever learns a ticket key can read the TLS 1.2 connections whose tickets it sealed.
_TICKET_KEY_LIFE = 24 * 3600


class Certificates:
    """An exact name wins over a wildcard, and an earlier certificate over a later one."""

    _first_context: ssl.SSLContext

    def __init__(self, tracing: Tracing) -> None:
        self._tracing = tracing
        self._renew_at = -math.inf

    def configure(self, certificates: Sequence[Certificate]) -> None:
        """Call this first. It raises `OSError`, and then has changed nothing."""
        self._contexts = {c: tls.server_context(c, _ALPN, self._tracing) for c in certificates}
        self._default = certificates[0]
        self._by_name = {name: each for each in reversed(certificates) for name in each.names}

    @property
    def context(self) -> ssl.SSLContext:
        """Where every TLS handshake on TCP begins.

        OpenSSL seals tickets with a random key of the context in which a handshake began. This one
        has no certificate, so it and its tickets outlast any change of certificates.
        """
        if (now := time.monotonic()) >= self._renew_at:
            self._first_context = tls.server_context(None, _ALPN, self._tracing)
            self._first_context.sni_callback = self._switch
            self._renew_at = now + _TICKET_KEY_LIFE
        return self._first_context

    def choose(self, server_name: str | None) -> Certificate:
        name = (server_name or "").lower().removesuffix(".")
        wildcard = "*." + name.partition(".")[2]
        return self._by_name.get(name) or self._by_name.get(wildcard) or self._default

    def _switch(
        self, connection: ssl.SSLObject | ssl.SSLSocket, name: str | None, _: ssl.SSLContext
    ) -> None:
        connection.context = self._contexts[self.choose(name)]
