"""What a client keeps of one server, to make its next handshake cheaper."""

from collections import deque
from dataclasses import replace
from datetime import timedelta

from aioquic import tls
from cryptography import x509

#: After this, a server must show its chain and have it verified again.
LONGEST_TRUST = timedelta(hours=1)
#: Of tickets, and of tokens: one for each of the dials that a pool may have under way.
MOST_KEPT = 64
#: A ticket may hold our own certificate. A token must leave room in every Initial packet.
LARGEST_TICKET, LARGEST_TOKEN = 4096, 512


class VerifiedServer:
    """A chain that passed, and what its owner has given us since. All of it expires together."""

    def __init__(self, chain: list[x509.Certificate], issuers: list[x509.Certificate]) -> None:
        self.chain = chain
        now = tls.utcnow()
        # One that has expired already played no part in the verdict.
        ends = [end for each in chain + issuers if (end := each.not_valid_after_utc) >= now]
        self.expires = min(now + LONGEST_TRUST, chain[0].not_valid_after_utc, *ends)
        #: The group that it chose for the last key exchange.
        self.group: int | None = None
        #: The newest last. Each is used once.
        self.tickets: deque[tls.SessionTicket] = deque(maxlen=MOST_KEPT)
        self.tokens: deque[bytes] = deque(maxlen=MOST_KEPT)

    def keep_ticket(self, ticket: tls.SessionTicket) -> None:
        """Without its leave to send early data, which a third party could replay."""
        if 0 < len(ticket.ticket) <= LARGEST_TICKET:
            self.tickets.append(replace(ticket, max_early_data_size=None, other_extensions=[]))

    def keep_token(self, token: bytes) -> None:
        if len(token) <= LARGEST_TOKEN:
            self.tokens.append(token)


class ServerCache:
    """For connections to one address with one name, one set of roots and one client certificate."""

    def __init__(self) -> None:
        self._server: VerifiedServer | None = None

    def get(self) -> VerifiedServer | None:
        if self._server and tls.utcnow() >= self._server.expires:
            self._server = None
        return self._server

    def set(self, server: VerifiedServer | None) -> None:
        self._server = server
