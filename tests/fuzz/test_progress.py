"""When the fuzzer takes coverage to have levelled off."""

import pytest

from tests.fuzz.progress import Progress, table


def progress_of(*history):
    """From (seconds, runs, edges) at each look."""
    progress = Progress("version", seed_edges=900)
    for progress.seconds, progress.runs, edges in history:
        progress.note_edges(edges)
    return progress


@pytest.mark.parametrize(
    ("history", "is_level"),
    [
        ([(70, 3000, 1000), (140, 6000, 1009)], True),
        ([(70, 3000, 1000), (140, 6000, 1011)], False),
        ([(70, 3000, 1000), (90, 4000, 1006), (140, 6000, 1012)], False),
        ([(70, 3000, 1000), (139, 6000, 1000)], False),
        ([(1, 3000, 1000), (60, 102_999, 1000)], False),
        ([(1, 3000, 1000), (9, 103_000, 1000)], True),
    ],
    ids=["level", "growing", "creeping", "under half", "too short", "many runs"],
)
def test_levelling_off(history, is_level):
    assert progress_of(*history).is_level is is_level


def test_a_saved_progress_makes_its_row(tmp_path):
    progress = progress_of((0, 0, 900), (30, 3000, 1000), (90, 6000, 1005))
    progress.lines = [10, 50.4, 80]
    progress.save(tmp_path / "progress.json")
    row = table({"a": Progress.load(tmp_path / "progress.json")}).splitlines()[-1]
    assert row == "| `a` | 6,000 | 90 | 900, 1005 | 30 s | yes | 10%, 50%, 80% |"
