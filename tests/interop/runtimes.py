"""Finds the programs that run the peers' drivers, and skips the test if one is missing."""

import os
import shutil
import sys
from pathlib import Path
from typing import NoReturn

import pytest

DRIVERS = Path(__file__).parent / "peers"
INSTALLED = Path(__file__).parents[2] / ".peers"

Command = list[str | Path]


def project_python(driver: str) -> Command:
    return [sys.executable, DRIVERS / driver]


def peers_python(driver: str) -> Command:
    _require_installed("venv/requirements.txt")
    return [INSTALLED / "venv/bin/python", DRIVERS / driver]


def deno(driver: str) -> Command:
    _require_installed("venv/requirements.txt")
    permissions = ["--allow-read", "--allow-net=127.0.0.1", "--unstable-net"]
    return [INSTALLED / "venv/bin/deno", "run", "--no-config", *permissions, DRIVERS / driver]


def node(driver: str) -> Command:
    _require_installed("node_modules/.pins.json")
    return [_on_path("node", package="nodejs"), DRIVERS / driver]


def chromium(driver: str) -> Command:
    executable = _on_path("chromium", "chromium-browser", package="chromium")
    return [*project_python(driver), "chromium", executable]


def firefox(driver: str) -> Command:
    executable = _on_path("firefox-esr", "firefox", package="firefox-esr")
    return [*project_python(driver), "firefox", executable]


def _require_installed(stamp: str) -> None:
    if not (INSTALLED / stamp).exists():
        _missing("the peers are not installed: run `make peers`")


def _on_path(*names: str, package: str) -> str:
    path = next(filter(None, map(shutil.which, names)), None)
    return path or _missing(f"{names[0]} is not installed: run `apt-get install {package}`")


def _missing(message: str) -> NoReturn:
    if os.environ.get("CI"):
        pytest.fail(message, pytrace=False)
    pytest.skip(message)
