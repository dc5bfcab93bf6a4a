"""Many connections on one UDP socket: find each packet's connection, or start one."""

from collections.abc import Callable
from typing import Protocol

from aioquic.buffer import Buffer
from aioquic.quic.packet import QuicPacketType, encode_quic_version_negotiation, pull_quic_header

from wtproxy.quic.connection import Connection, Packets, Path
from wtproxy.quic.handshake import Identity, server_configuration
from wtproxy.quic.outbox import SAFE_SIZE
from wtproxy.session.context import Context
from wtproxy.session.failure import Cause, Failure

_LONG_HEADER = 0x80
#: The shortest id that a client may choose for its first packet (RFC 9000 §7.2).
_MIN_FIRST_ID = 8


class Porter(Protocol):
    """Decides which clients get a connection, and takes those over."""

    @property
    def context(self) -> Context: ...

    def identity(self, server_name: str | None) -> Identity: ...

    def admits(self, path: Path) -> bool: ...

    def accept(self, connection: Connection, path: Path) -> None:
        """Set the connection's handler."""


class Server:
    def __init__(self, porter: Porter, send: Callable[[Packets], None]) -> None:
        self._porter = porter
        self._configuration = server_configuration(porter.context, porter.identity(None))
        self._send = send
        self.connections: dict[bytes, Connection] = {}

    def receive(self, packet: bytes, path: Path, now: float) -> None:
        if packet and packet[0] & _LONG_HEADER:
            self._receive_long(packet, path, now)
        elif connection := self.connections.get(
            packet[1 : 1 + self._configuration.connection_id_length]
        ):
            connection.receive(packet, path, now)

    def _receive_long(self, packet: bytes, path: Path, now: float) -> None:
        try:
            header = pull_quic_header(Buffer(data=packet))
        except ValueError:
            return
        if connection := self.connections.get(header.destination_cid):
            connection.receive(packet, path, now)
        elif len(packet) < SAFE_SIZE or header.packet_type is QuicPacketType.VERSION_NEGOTIATION:
            return  # an answer could amplify or reflect (RFC 9000 §5.2.2, §6.1)
        elif header.version not in self._configuration.supported_versions:
            offer = encode_quic_version_negotiation(
                source_cid=header.destination_cid,
                destination_cid=header.source_cid,
                supported_versions=self._configuration.supported_versions,
            )
            self._send([(offer, path)])
        elif (
            header.packet_type is QuicPacketType.INITIAL
            and len(header.destination_cid) >= _MIN_FIRST_ID
            and self._porter.admits(path)
        ):
            connection = self._start(header.destination_cid, path)
            connection.receive(packet, path, now)
            if not connection.has_decrypted:
                connection.lost(Failure(Cause.PROTOCOL, "its first packet did not decrypt"))

    def _start(self, first_id: bytes, path: Path) -> Connection:
        porter = self._porter
        link = _SharedLink(self.connections, self._send)
        link.connection = connection = Connection(
            porter.context,
            server_configuration(porter.context, porter.identity(None)),
            link,
            first_id=first_id,
            choose_identity=porter.identity,
        )
        link.route(first_id, True)
        link.route(connection.connection_id, True)
        porter.accept(connection, path)
        return connection


class _SharedLink:
    connection: Connection

    def __init__(self, table: dict[bytes, Connection], send: Callable[[Packets], None]) -> None:
        self._table = table
        self._send = send
        self._ids: set[bytes] = set()

    def send(self, packets: Packets) -> None:
        self._send(packets)

    def route(self, connection_id: bytes, active: bool) -> None:
        if active:
            self._ids.add(connection_id)
            self._table[connection_id] = self.connection
        else:
            self._ids.discard(connection_id)
            self._table.pop(connection_id, None)

    def close(self) -> None:
        for connection_id in list(self._ids):
            self.route(connection_id, False)
