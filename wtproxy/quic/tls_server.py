"""aioquic's TLS for a server, with a certificate for each name and tickets that need no storage."""

from collections.abc import Callable
from typing import Protocol

from aioquic import tls
from aioquic.buffer import Buffer
from aioquic.quic.configuration import QuicConfiguration
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa

from wtproxy.quic.tickets import Tickets

#: A ClientHello's type, length, version and random.
_FIXED_FIELDS_SIZE = 1 + 3 + 2 + 32
_POST_QUANTUM, _POST_QUANTUM_SHARE_SIZE = tls.Group.X25519MLKEM768, 1216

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


class ServerTls(tls.Context):
    """`quic_version` is a function because the ClientHello can change the version."""

    certificate: x509.Certificate

    def __init__(
        self,
        configuration: QuicConfiguration,
        choose_identity: ChooseIdentity,
        tickets: Tickets,
        quic_version: Callable[[], int | None],
        clock: Callable[[], float],
    ) -> None:
        super().__init__(
            is_client=False,
            alpn_protocols=configuration.alpn_protocols,
            cipher_suites=configuration.cipher_suites,
        )
        self.get_session_ticket_cb = self._open_ticket
        self._choose_identity = choose_identity
        self._tickets = tickets
        self._quic_version = quic_version
        self._clock = clock
        self._asked_name: str | None = None

    def _server_handle_hello(
        self, input_buf: Buffer, initial_buf: Buffer, handshake_buf: Buffer
    ) -> None:
        """aioquic has no SNI callback, so look into the ClientHello just before it does."""
        extensions = _extensions(input_buf)
        if name := extensions.get(tls.ExtensionType.SERVER_NAME):
            self._asked_name = tls.pull_server_name(Buffer(data=name))
        if not (self.hello_retry_requested or self._wants_post_quantum(extensions)):
            # aioquic would ask for such a key share, at the price of a round trip.
            self._supported_groups = [g for g in self._supported_groups if g != _POST_QUANTUM]
        input_buf.seek(0)
        identity = self._choose_identity(self._asked_name)
        self.certificate, *self.certificate_chain = identity.chain
        self.certificate_private_key = identity.key
        super()._server_handle_hello(input_buf, initial_buf, handshake_buf)

    def _wants_post_quantum(self, extensions: dict[int, bytes]) -> bool:
        """Whether the client has sent such a key share, or puts its group ahead of our others."""
        if len(extensions.get(tls.ExtensionType.KEY_SHARE, b"")) > _POST_QUANTUM_SHARE_SIZE:
            return True
        listed = extensions.get(tls.ExtensionType.SUPPORTED_GROUPS, b"")
        groups = (int.from_bytes(listed[at : at + 2]) for at in range(2, len(listed), 2))
        return next((g for g in groups if g in self._supported_groups), None) == _POST_QUANTUM

    def _server_handle_finished(self, input_buf: Buffer, output_buf: Buffer) -> None:
        """aioquic's own ticket would be a random key to a table, and would allow early data."""
        super()._server_handle_finished(input_buf, output_buf)
        if self._psk_key_exchange_mode is not None and self.key_schedule:
            ticket = self._tickets.issue(self.key_schedule, self._binding(), self._clock())
            tls.push_new_session_ticket(output_buf, ticket)

    def _open_ticket(self, ticket: bytes) -> tls.SessionTicket | None:
        if tls.utcnow() > self.certificate.not_valid_after_utc:
            return None  # or a client could go from ticket to ticket for ever
        return self._tickets.open(ticket, self._binding(), self._clock())

    def _binding(self) -> bytes:
        """A client that resumes sees no certificate, so it must be the one that it saw before.

        That may be all that it trusts (`serverCertificateHashes`). For the version: RFC 9369 §5.
        """
        return (
            f"{self._quic_version():d} {self._asked_name!r} ".encode() + self.certificate.signature
        )


def _extensions(hello: Buffer) -> dict[int, bytes]:
    """Skip all else, which is for aioquic to check."""
    hello.seek(_FIXED_FIELDS_SIZE)
    hello.pull_bytes(hello.pull_uint8())  # the session id
    hello.pull_bytes(hello.pull_uint16())  # the cipher suites
    hello.pull_bytes(hello.pull_uint8())  # the compression methods
    hello.pull_uint16()  # the length of the extensions
    found = {}
    while not hello.eof():
        kind = hello.pull_uint16()
        found[kind] = hello.pull_bytes(hello.pull_uint16())
    return found
