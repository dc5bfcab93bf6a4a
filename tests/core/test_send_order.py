"""Which stream sends next."""

from collections import namedtuple

from wtproxy.core.send_order import BULK, SMALL, SendOrder

Stream = namedtuple("Stream", "rank name")


def turns(order, count, sent):
    names = []
    for _ in range(count):
        names.append((stream := order.first()).name)
        order.end_turn(stream, sent[stream.name])
    return "".join(names)


def test_frames_go_oldest_first_whatever_order_they_became_ready_in():
    order, streams = SendOrder(), [Stream(2, "c"), Stream(0, "a"), Stream(1, "b")]
    for stream in streams:
        order.add(stream, 0, SMALL + 1)
    assert turns(order, 3, {"a": 1}) == "aaa"
    order.remove(streams[1])
    assert turns(order, 2, {"b": 1}) == "bb"


def test_a_small_message_and_a_bulk_stream_each_take_turns_with_all_frames():
    order = SendOrder()
    order.add(Stream(0, "a"), 0, 60_000)
    order.add(Stream(1, "b"), 0, 60_000)
    order.add(Stream(2, "B"), BULK, 60_000)
    order.add(Stream(3, "m"), 0, SMALL)
    assert turns(order, 6, {"a": 1, "B": BULK, "m": 1}) == "aBmaBm"


def test_a_stream_that_grows_into_bulk_stops_holding_up_later_ones():
    order = SendOrder()
    order.add(Stream(0, "a"), 0, 10**7)
    order.add(Stream(1, "b"), 0, 60_000)
    assert turns(order, 5, {"a": BULK, "b": 1}) == "ababa"
