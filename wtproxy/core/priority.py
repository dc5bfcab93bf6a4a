"""How sessions share a connection."""

from wtproxy.wire.structured import DEFAULT_URGENCY


def weight(urgency: int) -> int:
    """Return a session's share, from 8 for urgency 0 down to 1.

    Shares rather than RFC 9218's strict order, because an upstream connection carries the
    sessions of many clients and none of them may starve the rest.
    """
    return 8 - urgency


DEFAULT_WEIGHT = weight(DEFAULT_URGENCY)
