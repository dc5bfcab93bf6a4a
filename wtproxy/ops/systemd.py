"""Tells systemd how the service is doing (sd_notify), if it is systemd that started it."""

import os
import socket

from wtproxy import log


def is_listening() -> bool:
    return bool(os.environ.get("NOTIFY_SOCKET"))


def notify(*states: str) -> None:
    if not (path := os.environ.get("NOTIFY_SOCKET")):
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            sock.sendto("\n".join(states).encode(), "\0" + path[1:] if path[0] == "@" else path)
    except OSError as error:
        log.warning("notify_failed", error=error.strerror)
