"""What is measured: a proxy, or none, between the clients and the backend."""

from dataclasses import dataclass
from pathlib import Path

from tests.bench.rig import LOOPBACK

DIRECT, TREE, BASELINE, ENVOY = KEYS = "direct", "tree", "baseline", "envoy"
GATEWAYS = TREE, BASELINE
NAMES = {DIRECT: "No proxy", TREE: "wtproxy", BASELINE: "Baseline", ENVOY: "Envoy"}
CARRIAGES = {"h3": "HTTP/3", "h2": "HTTP/2", "websocket": "WebSocket"}


@dataclass(frozen=True)
class Subject:
    key: str
    #: A gateway's source tree, or Envoy's program.
    path: Path | None = None

    def start(self, rig, host=LOOPBACK):
        """Start it and its backend. Return the server that clients reach, whose CPU counts."""
        if self.key == DIRECT:
            return rig.backend(host)
        if self.key == ENVOY:
            return rig.envoy(self.path, rig.backend(), host)
        return rig.gateway(self.path, rig.backend(), host=host)

    def entrance(self, rig, server, carriage):
        """Where Deno connects so as to reach `server` over this carriage.

        Deno speaks only HTTP/3. For the others, a second gateway of the same tree plays the client.
        """
        return server if carriage == "h3" else rig.gateway(self.path, server, carriage)
