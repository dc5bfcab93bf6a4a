"""aioquic's TLS for a client, which spares itself what it has learnt of the server before."""

import ssl

from aioquic import tls
from aioquic.buffer import Buffer
from aioquic.quic.configuration import QuicConfiguration
from cryptography import x509

from wtproxy.quic import trust
from wtproxy.quic.server_cache import ServerCache, VerifiedServer


class ClientTls(tls.Context):
    def __init__(self, configuration: QuicConfiguration, cache: ServerCache) -> None:
        super().__init__(
            is_client=True,
            alpn_protocols=configuration.alpn_protocols,
            cadata=configuration.cadata,
            capath=configuration.capath,
            cipher_suites=configuration.cipher_suites,
            server_name=configuration.server_name,
        )
        self.certificate = configuration.certificate
        self.certificate_chain = configuration.certificate_chain
        self.certificate_private_key = configuration.private_key
        #: Whom we expect, and once the handshake is over, whom we found.
        self.server = cache.get()
        if self.server and self.server.tickets:
            self.session_ticket = self.server.tickets.pop()
        self._cache = cache
        self._all_groups = self._supported_groups
        self._chosen_group: int | None = None

    def _client_send_hello(self, output_buf: Buffer) -> None:
        """Make a key share only for the group that the server chose last time."""
        if self.server and self.server.group:
            self._supported_groups = [self.server.group]
        super()._client_send_hello(output_buf)

    def _client_push_hello(self, output_buf: Buffer, hello: tls.ClientHello) -> None:
        """The server may still ask for any other group."""
        hello.supported_groups = self._supported_groups = self._all_groups
        super()._client_push_hello(output_buf, hello)

    def _client_handle_hello(self, input_buf: Buffer, output_buf: Buffer) -> None:
        super()._client_handle_hello(input_buf, output_buf)
        if self.state is tls.State.CLIENT_EXPECT_ENCRYPTED_EXTENSIONS:
            shares, self._key_exchanges = self._key_exchanges, {}
            self._client_hello = None
            if len(shares) == 1:
                (self._chosen_group,) = shares
            elif share := tls.pull_server_hello(Buffer(data=input_buf.data)).key_share:
                self._chosen_group = share[0]

    def _client_handle_certificate_verify(self, input_buf: Buffer) -> None:
        """aioquic checks the signature each time, and a chain that we have not just seen pass."""
        chain, known = self.peer_certificates, self._cache.get()
        if known and known.chain == chain:
            self._verify_mode = ssl.CERT_NONE
            super()._client_handle_certificate_verify(input_buf)
            self.server = known
            return
        if self._cadata:
            self._cadata = trust.narrow(self._cadata, chain)
        super()._client_handle_certificate_verify(input_buf)
        if not trust.is_for_servers(chain[0]):
            raise tls.AlertBadCertificate("unsuitable certificate purpose")
        issuers = x509.load_pem_x509_certificates(self._cadata) if self._cadata else []
        self.server = VerifiedServer(chain, issuers)
        self._cache.set(self.server)

    def _client_handle_finished(self, input_buf: Buffer, output_buf: Buffer) -> None:
        super()._client_handle_finished(input_buf, output_buf)
        assert self.server is not None
        self.server.group = self._chosen_group
        self.session_ticket = None
