from wtproxy.policy import Refuse, Request


async def admit(request: Request) -> None:
    room = request.path.removeprefix("/rooms/")
    if room not in request.claims.get("rooms", []):
        raise Refuse(403)
    request.headers["x-room"] = room
