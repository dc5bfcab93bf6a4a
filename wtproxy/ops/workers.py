"""Whoever carries the traffic: this process itself, or workers under it."""

from typing import Protocol

from wtproxy.config import Config
from wtproxy.ops.metrics import Snapshot


class Workers(Protocol):
    async def configure(self, config: Config) -> None:
        """Raises `OSError` if TLS cannot be set up, and then the old one stays."""

    async def drain(self) -> None:
        """Take nothing new. Return when all has ended, which the drain deadline enforces."""

    def stop(self) -> None:
        """Bring the drain deadline forward to now."""

    async def snapshot(self) -> Snapshot: ...

    async def sessions(self) -> list[dict[str, object]]: ...
