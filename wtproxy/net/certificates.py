"""A server's certificates, chosen by the name that the client asks for."""

import ssl
from collections.abc import Sequence

from wtproxy.config import Certificate
from wtproxy.net import tls
from wtproxy.session.context import Tracing

#: In order of preference.
_ALPN = ("h2", "http/1.1")


class Certificates:
    """An exact name wins over a wildcard, and an earlier certificate over a later one."""

    def __init__(self, certificates: Sequence[Certificate], tracing: Tracing) -> None:
        self._default = certificates[0]
        self._by_name = {name: each for each in reversed(certificates) for name in each.names}
        self._contexts = {each: tls.server_context(each, _ALPN, tracing) for each in certificates}
        #: Where every TLS handshake on TCP begins.
        self.context = self._contexts[self._default]
        self.context.sni_callback = self._switch

    def choose(self, server_name: str | None) -> Certificate:
        name = (server_name or "").lower().removesuffix(".")
        wildcard = "*." + name.partition(".")[2]
        return self._by_name.get(name) or self._by_name.get(wildcard) or self._default

    def _switch(
        self, connection: ssl.SSLObject | ssl.SSLSocket, name: str | None, _: ssl.SSLContext
    ) -> None:
        connection.context = self._contexts[self.choose(name)]
