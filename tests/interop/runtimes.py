"""Finds the programs that run the peers' drivers, and skips the test if one is missing."""

import sys
from pathlib import Path

from tests.support.programs import missing, on_path

DRIVERS = Path(__file__).parent / "peers"
INSTALLED = Path(__file__).parents[2] / ".peers"
PONYFILL = INSTALLED / "node_modules/@fails-components/webtransport"

Command = list[str | Path]


def project_python(driver: str) -> Command:
    return [sys.executable, DRIVERS / driver]


def peers_python(driver: str) -> Command:
    _require_installed("venv/requirements.txt")
    return [INSTALLED / "venv/bin/python", DRIVERS / driver]


def deno(driver: str, host: str = "127.0.0.1") -> Command:
    """It may reach only `host`."""
    _require_installed("venv/requirements.txt")
    permissions = ["--allow-read", f"--allow-net={host}", "--unstable-net"]
    return [INSTALLED / "venv/bin/deno", "run", "--no-config", *permissions, DRIVERS / driver]


def node(driver: str) -> Command:
    _require_installed("node_modules/.pins.json")
    return [on_path("node", package="nodejs"), DRIVERS / driver]


def ponyfill() -> Path:
    _require_installed("node_modules/.pins.json")
    return PONYFILL


def _require_installed(stamp: str) -> None:
    if not (INSTALLED / stamp).exists():
        missing("the peers are not installed: run `make peers`")
