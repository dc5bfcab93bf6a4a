"""The network operations that dialling needs. Tests put a simulation in its place."""

from collections.abc import Callable
from typing import Protocol

from aioquic.quic.configuration import QuicConfiguration

from wtproxy.config import Address, UpstreamTls
from wtproxy.core.context import Context
from wtproxy.core.failure import Failure
from wtproxy.quic.connection import Connection
from wtproxy.transports.tcp import TcpConnection


class Network(Protocol):
    """No call blocks or raises, and none reports anything before it returns."""

    def resolve(self, host: str, done: Callable[[list[str] | Failure], None]) -> None:
        """Find a name's IP addresses."""

    def connect_quic(
        self, context: Context, address: Address, configuration: QuicConfiguration
    ) -> Connection:
        """Start a connection to an IP address. Set its handler."""

    def connect_tcp(self, connection: TcpConnection, address: Address, tls: UpstreamTls) -> None:
        """Start carrying `connection` to an IP address. `tls` has its `server_name`."""
