"""Every fuzz target, by name."""

from tests.fuzz import handshake_targets, quic_targets, tcp_targets, text_targets  # noqa: F401
from tests.fuzz.registry import TARGETS

__all__ = ["TARGETS"]
