"""Random scripts for the model."""

from hypothesis import strategies as st

from tests.support.sim_network import STORM, Weather
from tests.translation.model import Model, Setup
from wtproxy.session.limits import Limits

_SIDES, _PICKS = st.integers(0, 1), st.integers(0, 7)
_CODES = st.sampled_from([0, 1, 0x1D, 0x1E, 0xFFFF_FFFF]) | st.integers(0, 0xFFFF_FFFF)
_SIZES = st.sampled_from([1, 100, 1500, 5000, 20_000])


def _step(name, *arguments):
    return st.tuples(st.just(name), *arguments)


_OPEN = _step("open", _SIDES, st.booleans())
_WRITE = _step("write", _SIDES, _PICKS, _SIZES)
_WAIT = _step("wait", st.sampled_from([0, 0.001, 0.003, 0.02, 0.1]))
_STEPS = st.sampled_from(
    [
        *3 * [_OPEN],
        *5 * [_WRITE],
        *4 * [_WAIT],
        *2 * [_step("finish", _SIDES, _PICKS)],
        *2 * [_step("reset", _SIDES, _PICKS, _CODES, st.sampled_from([0, 0.5, 1]))],
        _step("stop", _SIDES, _PICKS, _CODES),
        _step("pause", _SIDES, _PICKS),
        _step("resume", _SIDES, _PICKS),
        _step("datagram", _SIDES, st.sampled_from([0, 10, 1200])),
        _step("capsule", _SIDES, st.sampled_from([0, 3000])),
        _step("drain", _SIDES),
    ]
).flatmap(lambda step: step)

#: Small, so that a short script runs out of every kind of credit.
_LIMITS = st.builds(
    Limits,
    stream_window=st.sampled_from([1024, 4096, 65536]),
    session_window=st.sampled_from([4096, 16384, 1 << 20]),
    streams=st.sampled_from([1, 3, 100]),
)
_WEATHER = st.sampled_from([STORM, Weather(), Weather(0.001, 0.01, 0.15, 0.1, cuts=20)])
_ENDINGS = st.sampled_from(["complete", "complete", "close", "abort"])

SCRIPTS = st.tuples(
    st.builds(Setup, st.integers(0, 1000), _WEATHER, _LIMITS, _LIMITS),
    st.lists(_STEPS, min_size=20, max_size=70),
    st.tuples(_ENDINGS, _SIDES, _CODES),
)


def play(client, backend, script):
    setup, steps, ending = script
    model = Model(client, backend, setup)
    for name, *arguments in (*steps, ending):
        getattr(model, name)(*arguments)
    model.leave()
