import json
import sys

import pytest

from wtproxy import log
from wtproxy.config import Log
from wtproxy.ops import logs


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(logs.time, "monotonic", lambda: now[0])
    return now


def test_a_flood_of_one_event_is_counted_and_hides_no_other(capsys, clock):
    writer = logs.install(Log(format="json", rate=2))
    for _ in range(25):
        log.info("session")
    log.error("reload_failed")
    clock[0] += 1
    log.info("session")
    lines = [json.loads(line) for line in capsys.readouterr().err.splitlines()]
    assert [line["event"] for line in lines] == ["session"] * 20 + ["reload_failed", "session"]
    assert lines[-1]["lines_dropped"] == writer.dropped.total() == 5


def test_the_level_hides_all_below_it_but_what_scripts_wait_for(capsys):
    logs.install(Log(level="warning"))
    log.info("session"), log.warning("server_ejected"), log.always("ready")
    written = [line.split()[2] for line in capsys.readouterr().err.splitlines()]
    assert written == ["server_ejected", "ready"]


def test_a_log_that_cannot_be_written_raises_nothing(monkeypatch):
    logs.install(Log())
    attempts = []

    def write(text):
        attempts.append(text)
        raise BrokenPipeError

    monkeypatch.setattr(sys.stderr, "write", write)
    log.info("session")
    assert len(attempts) == 1
