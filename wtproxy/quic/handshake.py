"""The start and the end of a QUIC connection: certificates, transport parameters, the close."""

import hmac
import ssl
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

from aioquic import tls
from aioquic.buffer import Buffer
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.logger import QuicFileLogger
from aioquic.quic.packet import QuicErrorCode, QuicTransportParameters
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa

from wtproxy import log
from wtproxy.quic import ids, trust
from wtproxy.quic.ids import TOKEN_SIZE, ConnectionIds
from wtproxy.session.context import Context
from wtproxy.session.failure import Cause, Failure
from wtproxy.wire import records
from wtproxy.wire.errors import H3Error, describe

#: The id of `reset_stream_at` in the draft that H3 cites. aioquic knows only its successor, 0x1d.
EARLIER_RESET_STREAM_AT = 0x17F7586D2CB571
#: A longer reason may not fit its packet, and then aioquic can never send the close.
MAX_REASON = 200

#: The cheapest first.
_CIPHER_SUITES = [
    tls.CipherSuite.TLS_AES_128_GCM_SHA256,
    tls.CipherSuite.TLS_AES_256_GCM_SHA384,
    tls.CipherSuite.TLS_CHACHA20_POLY1305_SHA256,
]
_Alert = tls.AlertDescription
_CERTIFICATE_ALERTS = range(_Alert.bad_certificate, _Alert.certificate_unknown + 1)


#: The keys that aioquic can sign with.
PrivateKey = (
    rsa.RSAPrivateKey
    | ec.EllipticCurvePrivateKey
    | ed25519.Ed25519PrivateKey
    | ed448.Ed448PrivateKey
)


class Identity(Protocol):
    @property
    def chain(self) -> tuple[x509.Certificate, ...]: ...

    @property
    def key(self) -> PrivateKey: ...


#: Picks a server's identity by the name that the client asked for, if it asked for one.
ChooseIdentity = Callable[[str | None], Identity]


@dataclass(frozen=True, slots=True)
class Arrival:
    """What the server's end of a connection starts from."""

    #: The destination id of the client's very first packet.
    first_id: bytes
    #: The source id of our Retry, if we sent one.
    retry_id: bytes | None
    ids: ConnectionIds
    choose_identity: ChooseIdentity


def server_configuration(context: Context, default: Identity) -> QuicConfiguration:
    return _configuration(context, default, is_client=False)


def client_configuration(
    context: Context, server_name: str, ca: str | None, identity: Identity | None = None
) -> QuicConfiguration:
    """`server_name` is required because aioquic checks no name without one."""
    configuration = _configuration(context, identity, is_client=True)
    configuration.server_name = server_name
    configuration.migrate_to_preferred_address = False  # our sockets are connected
    if ca is None:
        system = ssl.get_default_verify_paths()
        bundle = trust.read_bundle(system.cafile) if system.cafile else None
        configuration.load_verify_locations(capath=system.capath, cadata=bundle or None)
    else:
        configuration.load_verify_locations(cadata=ca.encode())
    return configuration


def _configuration(
    context: Context, identity: Identity | None, *, is_client: bool
) -> QuicConfiguration:
    configuration = QuicConfiguration(
        is_client=is_client,
        alpn_protocols=["h3"],
        cipher_suites=_CIPHER_SUITES,
        connection_id_length=ids.SIZE,
        idle_timeout=context.timeouts.idle,
        max_datagram_frame_size=65535,
        max_stream_data=context.limits.stream_window,
        reliable_stream_reset=True,
        quic_logger=QuicFileLogger(str(context.tracing.qlog)) if context.tracing.qlog else None,
        secrets_log_file=context.tracing.key_log,
    )
    if identity:
        configuration.certificate, *configuration.certificate_chain = identity.chain
        configuration.private_key = identity.key
    return configuration


class Handshake(QuicConnection):
    peer_max_udp_payload = 65527
    #: The whole reason for a close that began at this end.
    _own_reason: str | None = None
    _was_reset = False

    def __init__(self, configuration: QuicConfiguration, arrival: Arrival | None) -> None:
        super().__init__(
            configuration=configuration,
            original_destination_connection_id=arrival.first_id if arrival else None,
            retry_source_connection_id=arrival.retry_id if arrival else None,
        )
        self._arrival = arrival
        self._take_own_ids(0)
        self.host_cid = self._local_initial_source_connection_id = self._host_cids[0].cid

    def is_closing(self) -> bool:
        """What aioquic's own would say, at a tenth of the cost."""
        return self._close_event is not None or self._was_reset

    def end_if_reset(self, packet: bytes, now: float) -> None:
        """RFC 9000 §10.3.1."""
        token = self._peer_cid.stateless_reset_token
        if token and not self.is_closing() and hmac.compare_digest(packet[-TOKEN_SIZE:], token):
            self._was_reset = True
            self._close_begin(is_initiator=False, now=now)

    def write_qlog(self) -> None:
        """aioquic would do so three probe timeouts after the close, and we do not wait for it."""
        trace, self._quic_logger = self._quic_logger, None
        if trace and (logger := self._configuration.quic_logger):
            try:
                logger.end_trace(trace)
            except OSError as error:
                log.warning("qlog_failed", error=error.strerror)

    def close(
        self,
        error_code: int = QuicErrorCode.NO_ERROR,
        frame_type: int | None = None,
        reason_phrase: str = "",
    ) -> None:
        if not self.is_closing():
            self._own_reason = reason_phrase
        short = reason_phrase.encode(errors="replace")[:MAX_REASON].decode(errors="ignore")
        super().close(error_code, frame_type, short)

    def failure(self) -> Failure:
        """Say why the connection is closing."""
        if self._was_reset:
            return Failure(Cause.TERMINATED, "it has forgotten the connection (stateless reset)")
        event, own = self._close_event, self._own_reason
        assert event is not None
        code, reason = event.error_code, own or event.reason_phrase[:MAX_REASON]
        alert = code - QuicErrorCode.CRYPTO_ERROR
        if event.frame_type is not None and code == QuicErrorCode.CONNECTION_REFUSED:
            return Failure(Cause.REFUSED, "it refused the QUIC connection")
        if event.frame_type is not None and 0 <= alert <= 0xFF:
            if own is not None and alert in _CERTIFICATE_ALERTS:
                return Failure(Cause.CERTIFICATE, f"certificate rejected: {reason}")
            if alert == _Alert.no_application_protocol:
                return Failure(Cause.NO_WEBTRANSPORT, "it speaks QUIC but not HTTP/3")
            return Failure(Cause.TLS, f"TLS alert {describe(_Alert, alert)}: {reason}")
        if own is not None:
            return Failure(Cause.PROTOCOL, reason)
        if reason == "Idle timeout":
            return Failure(Cause.READ_TIMEOUT, "no packet within the idle timeout")
        name = describe(H3Error if event.frame_type is None else QuicErrorCode, code)
        return Failure(Cause.TERMINATED, f"connection closed with {name} {reason}".rstrip())

    def _initialize(self, peer_cid: bytes) -> None:
        super()._initialize(peer_cid)
        # Our connections have a handshake deadline of their own, and it can be configured.
        self._handshake_deadline = None
        if self._arrival:
            _choose_by_server_name(self.tls, self._arrival.choose_identity)
        else:
            _vet_server(self.tls, self._configuration.cadata)

    def _replenish_connection_ids(self) -> None:
        before = len(self._host_cids)
        super()._replenish_connection_ids()
        self._take_own_ids(before)

    def _take_own_ids(self, start: int) -> None:
        """Replace the random ids that aioquic has just made."""
        if self._arrival:
            for each in self._host_cids[start:]:
                each.cid = self._arrival.ids.new()
                each.stateless_reset_token = self._arrival.ids.reset_token(each.cid)

    def _serialize_transport_parameters(self) -> bytes:
        return super()._serialize_transport_parameters() + records.encode(EARLIER_RESET_STREAM_AT)

    def _parse_transport_parameters(
        self, extensions: Iterable[tls.Extension], from_session_ticket: bool = False
    ) -> QuicTransportParameters:
        by_type = dict(extensions)
        parameters = super()._parse_transport_parameters(by_type.items(), from_session_ticket)
        encoded = by_type[tls.ExtensionType.QUIC_TRANSPORT_PARAMETERS]
        ids = {kind for kind, _, _ in records.RecordReader(lambda *_: True).feed(encoded)}
        if EARLIER_RESET_STREAM_AT in ids:
            parameters.reset_stream_at = True
        self.peer_max_udp_payload = parameters.max_udp_payload_size or self.peer_max_udp_payload
        return parameters


def _choose_by_server_name(context: tls.Context, choose: ChooseIdentity) -> None:
    """aioquic has no SNI callback, so read the ClientHello just before it does."""
    handle_hello = context._server_handle_hello

    def choose_then_handle(input_buf: Buffer, initial_buf: Buffer, handshake_buf: Buffer) -> None:
        start = input_buf.tell()
        identity = choose(tls.pull_client_hello(input_buf).server_name)
        input_buf.seek(start)
        context.certificate, *context.certificate_chain = identity.chain
        context.certificate_private_key = identity.key
        handle_hello(input_buf, initial_buf, handshake_buf)

    context._server_handle_hello = choose_then_handle  # type: ignore[method-assign]


def _vet_server(context: tls.Context, bundle: bytes | None) -> None:
    """Pick from the bundle just before aioquic verifies the chain, then check what it omits."""
    verify = context._client_handle_certificate_verify

    def narrow_then_verify(input_buf: Buffer) -> None:
        assert context._peer_certificate is not None
        chain = context._peer_certificate, *context._peer_certificate_chain
        if bundle:
            context._cadata = trust.narrow(bundle, chain)
        verify(input_buf)
        if not trust.is_for_servers(chain[0]):
            raise tls.AlertBadCertificate("unsuitable certificate purpose")

    context._client_handle_certificate_verify = narrow_then_verify  # type: ignore[method-assign]
