"""Polling for something that happens in real time."""

import time

import trio

from tests.support.real.processes import TIMEOUT


async def eventually(condition, seconds=TIMEOUT):
    """Return the first true result of `condition`, which runs in a thread and so may block."""
    with trio.fail_after(seconds):
        while not (result := await trio.to_thread.run_sync(condition)):  # noqa: ASYNC110
            await trio.sleep(0.02)
    return result


def wait_until(condition, process):
    """Return the first true result of `condition`, which waits on something that `process` does."""
    deadline = time.monotonic() + TIMEOUT
    while not (result := condition()):
        assert time.monotonic() < deadline, f"it did not happen\n{process.transcript()}"
        time.sleep(0.02)
    return result
