"""The connection ids that a server issues, and their stateless reset tokens."""

import hmac
import os
import secrets
from dataclasses import dataclass, field, replace

SIZE = 8
TOKEN_SIZE = 16
#: Where the id stands in a packet with a short header.
IN_SHORT_HEADER = slice(1, 1 + SIZE)


@dataclass(frozen=True, slots=True)
class ConnectionIds:
    """An id's first byte, modulo `workers`, is its worker. The kernel steers packets by it.

    Workers share `secret`, so that a replacement can reset the connections of the one that died,
    and so that each accepts the tickets and tokens of the others.
    """

    worker: int = 0
    workers: int = 1
    secret: bytes = field(default_factory=lambda: os.urandom(32), repr=False)

    def at(self, address: object) -> "ConnectionIds":
        """For one listener, since another would reveal the tokens of its live ids (§21.11)."""
        return replace(self, secret=hmac.digest(self.secret, repr(address).encode(), "sha256"))

    def new(self) -> bytes:
        first = secrets.choice(range(self.worker, 256, self.workers))
        return bytes([first]) + os.urandom(SIZE - 1)

    def owns(self, connection_id: bytes) -> bool:
        return connection_id[0] % self.workers == self.worker

    def reset_token(self, connection_id: bytes) -> bytes:
        """RFC 9000 §10.3.2."""
        return hmac.digest(self.secret, connection_id, "sha256")[:TOKEN_SIZE]
