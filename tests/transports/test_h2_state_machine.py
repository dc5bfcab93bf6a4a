"""`H2StateMachine` extends h2's private parts. A new h2 that moves one must fail here, by name."""

import ast
import inspect
from unittest.mock import patch

import pytest
from h2.connection import H2Connection

from tests.support.memory import Simulation, raw_h2
from tests.support.memory.scripted import SimulatedH2
from wtproxy.transports.h2 import state_machine


def private_names():
    tree = ast.parse(inspect.getsource(state_machine))
    attributes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    own = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)} - {"_data_to_send"}
    names = {node.attr for node in attributes} | set(vars(state_machine.H2StateMachine))
    return sorted(name for name in names - own if name[0] == "_" and name[1] != "_")


def test_the_search_finds_what_is_called_read_and_overridden():
    assert {"_begin_new_stream", "_data_to_send", "_receive_headers_frame"} <= {*private_names()}


@pytest.mark.parametrize("name", private_names())
def test_h2_still_has_the_private_name(name):
    assert hasattr(H2Connection(), name)


def test_h2_still_dispatches_headers_to_the_method_that_we_override():
    connection = H2Connection()
    assert connection._receive_headers_frame in connection._frame_dispatch_table.values()


def test_fields_are_not_huffman_coded():
    sim = Simulation("h3", raw_h2())
    sent, receive = bytearray(), SimulatedH2.receive
    with patch.object(SimulatedH2, "receive", lambda peer, b: (sent.extend(b), receive(peer, b))):
        sim.ask(("x-long", "a" * 5000))
    assert b"a" * 5000 in sent
