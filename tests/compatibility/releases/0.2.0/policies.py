"""Uses every documented name of `wtproxy.policy`."""

from wtproxy.policy import Refuse, Request


async def admit(request: Request) -> None:
    if request.query.get("room") == "closed":
        raise Refuse(403, {"x-reason": "closed"})
    seen = request.kind, request.method, request.host, request.path, request.client
    request.headers["x-seen"] = " ".join((*seen, request.carriage))
    request.user = request.claims.get("sub")
    request.upstream = "web"
