"""Starts a connection for a client's first packets, or tells the client why not."""

from collections.abc import Callable
from typing import Protocol

from aioquic.buffer import Buffer
from aioquic.quic.packet import (
    QuicErrorCode,
    QuicHeader,
    QuicPacketType,
    QuicProtocolVersion,
    encode_quic_retry,
    encode_quic_version_negotiation,
    pull_quic_header,
)
from aioquic.quic.retry import QuicRetryTokenHandler

from wtproxy.quic import ids, stateless
from wtproxy.quic.connection import Connection, Packets, Path
from wtproxy.quic.handshake import Arrival, Identity, server_configuration
from wtproxy.quic.ids import ConnectionIds
from wtproxy.quic.mtu import SAFE_SIZE
from wtproxy.session.budget import Budget
from wtproxy.session.context import Context
from wtproxy.session.failure import Cause, Failure

#: The shortest id that a client may choose for its first packet (RFC 9000 §7.2).
_MIN_FIRST_ID = 8
#: Anyone can fill an Initial with frames, and `FrameBudget` stops only between packets.
_LARGEST_HANDSHAKE = 2048
_VERSIONS: list[int] = [QuicProtocolVersion.VERSION_1, QuicProtocolVersion.VERSION_2]
#: Refusals, resets and version offers a second. Each costs us more than it cost its sender.
_REJECTIONS = 1000
#: Connections a second that may start without a Retry. Those that fail at once add no load that
#: the policy could see, yet each has cost a millisecond.
_UNPROVEN = 200
#: Tells our Retry tokens from those that a client kept from another server's NEW_TOKEN.
_RETRY_MARK = b"wtproxy"


class AcceptPolicy(Protocol):
    """Decides which clients get a connection, and takes those over."""

    @property
    def context(self) -> Context: ...

    @property
    def under_load(self) -> bool:
        """Whether a client must first prove that its address is its own."""

    def identity(self, server_name: str | None) -> Identity: ...

    def admits(self, path: Path) -> bool: ...

    def accept(self, connection: Connection, path: Path) -> None:
        """Set the connection's handler."""


class Acceptor:
    def __init__(
        self,
        policy: AcceptPolicy,
        send: Callable[[Packets], None],
        own_ids: ConnectionIds | None = None,
    ) -> None:
        self._policy = policy
        self._send = send
        self._ids = own_ids or ConnectionIds()
        self._tokens = QuicRetryTokenHandler()
        now = policy.context.scheduler.now()
        self._rejections = Budget(_REJECTIONS, _REJECTIONS, now)
        self._unproven = Budget(2 * _UNPROVEN, _UNPROVEN, now)
        self.connections: dict[bytes, Connection] = {}

    def receive_stray(self, packet: bytes, path: Path, now: float) -> None:
        """Take a packet with a short header that belongs to no connection."""
        connection_id = packet[ids.IN_SHORT_HEADER]
        # Only an id's own worker knows that it is unused, and may give away its token.
        if connection_id and self._ids.owns(connection_id) and self._rejections.spend(now):
            reset = stateless.reset(self._ids.reset_token(connection_id), len(packet))
            self._send([(reset, path)] if reset else [])

    def receive_long(self, packet: bytes, path: Path, now: float) -> None:
        """Take a packet with a long header."""
        if len(packet) > _LARGEST_HANDSHAKE:
            return
        try:
            header = pull_quic_header(Buffer(data=packet))
        except ValueError:
            return
        if connection := self.connections.get(header.destination_cid):
            connection.receive([packet], path, now)
        elif len(packet) < SAFE_SIZE or header.packet_type is QuicPacketType.VERSION_NEGOTIATION:
            return  # an answer could amplify or reflect (RFC 9000 §5.2.2, §6.1)
        elif header.version not in _VERSIONS:
            if self._rejections.spend(now):
                offer = encode_quic_version_negotiation(
                    header.destination_cid, header.source_cid, _VERSIONS
                )
                self._send([(offer, path)])
        elif (
            header.packet_type is QuicPacketType.INITIAL
            and len(header.destination_cid) >= _MIN_FIRST_ID
            and (arrival := self._admit(header, path, now))
        ):
            connection = self._start(header.destination_cid, arrival, path)
            connection.receive([packet], path, now)
            if not connection.has_decrypted:
                connection.lost(Failure(Cause.PROTOCOL, "its first packet did not decrypt"))

    def _admit(self, header: QuicHeader, path: Path, now: float) -> Arrival | None:
        """If there is to be no connection, or none yet, the client is told."""
        first_id, retry_id = header.destination_cid, None
        if header.token.startswith(_RETRY_MARK):
            retry_id = header.destination_cid
            try:
                first_id = self._tokens.validate_token(
                    address=path[0],
                    destination_cid=retry_id,
                    token=header.token.removeprefix(_RETRY_MARK),
                    now=now,
                )
            except ValueError:
                self._refuse(header, QuicErrorCode.INVALID_TOKEN, path, now)
                return None
        elif self._policy.under_load or not self._unproven.spend(now):
            self._retry(header, path, now)
            return None
        if not self._policy.admits(path):
            self._refuse(header, QuicErrorCode.CONNECTION_REFUSED, path, now)
            return None
        return Arrival(first_id, retry_id, self._ids, self._policy.identity)

    def _retry(self, header: QuicHeader, path: Path, now: float) -> None:
        assert header.version is not None
        self._policy.context.tally.retries += 1
        retry_id = self._ids.new()
        token = self._tokens.create_token(
            address=path[0],
            original_destination_connection_id=header.destination_cid,
            retry_source_connection_id=retry_id,
            now=now,
        )
        retry = encode_quic_retry(
            header.version, retry_id, header.source_cid, header.destination_cid, _RETRY_MARK + token
        )
        self._send([(retry, path)])

    def _refuse(self, header: QuicHeader, code: int, path: Path, now: float) -> None:
        if self._rejections.spend(now):
            self._send([(stateless.refusal(header, code), path)])

    def _start(self, packet_id: bytes, arrival: Arrival, path: Path) -> Connection:
        context = self._policy.context
        configuration = server_configuration(context, self._policy.identity(None))
        link = _SharedLink(self.connections, self._send)
        link.connection = connection = Connection(context, configuration, link, arrival)
        link.route(packet_id, True)
        link.route(connection.connection_id, True)
        self._policy.accept(connection, path)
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
