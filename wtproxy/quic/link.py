"""What a connection needs from its socket."""

from collections.abc import Callable
from typing import Any, Protocol

#: Where a packet came from or goes to: the peer's socket address, then any ancillary data.
Path = Any
Send = Callable[[list[bytes], Path], None]


class Link(Protocol):
    def send(self, packets: list[bytes], path: Path, /) -> None: ...

    def route(self, connection_id: bytes, active: bool) -> None:
        """Packets with this id are, or are no longer, for this connection."""

    def close(self) -> None: ...
