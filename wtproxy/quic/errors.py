"""The exceptions that frame handlers raise."""


class TransportError(Exception):
    """The peer broke a rule of QUIC. `code` is one of RFC 9000 §20.1."""

    def __init__(self, code: int, reason: str) -> None:
        super().__init__(reason)
        self.code = code
        #: Set by whoever was reading the frame.
        self.frame_type = 0


class NoRoom(Exception):
    """The packet is to go unacknowledged, so that its sender tries again later."""
