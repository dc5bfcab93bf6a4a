"""What HTTP asks of a proxy before it routes an ordinary request."""

from wtproxy.gateway.outcomes import Outcome, Refusal
from wtproxy.wire.messages import HttpRequest


def apply_http_rules(request: HttpRequest) -> HttpRequest:
    """Return the request as it goes on. Raises `Refusal`."""
    if request.method == b"CONNECT" and request.protocol != b"websocket":
        raise Refusal(Outcome.BAD_REQUEST, "only WebTransport and WebSocket tunnel here", 501)
    return request
