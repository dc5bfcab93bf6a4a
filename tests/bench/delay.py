"""A relay that lengthens the round trip: delay.py udp|tcp PORT SECONDS. It serves one client."""

import contextlib
import json
import select
import socket
import sys
import time
from collections import deque

from wtproxy.net.udp import open_socket

UDP_SEGMENT, UDP_GRO = 103, 104


def accept_udp(near, far):
    _, client = near.recvfrom(1, socket.MSG_PEEK)
    near.connect(client)
    for sock in near, far:
        sock.setsockopt(socket.IPPROTO_UDP, UDP_GRO, 1)
    return near


def accept_tcp(listening, far):
    near, _ = listening.accept()
    for sock in near, far:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return near


def relay(near, far, one_way):
    """A train of UDP packets stays one, so that this costs the machine little."""
    other, queue = {near: far, far: near}, deque()
    while True:
        wait = max(0, queue[0][0] - time.monotonic()) if queue else None
        for sock in select.select(other, [], [], wait)[0]:
            data, ancillary, _, _ = sock.recvmsg(65536, 64)
            if not data:
                return
            sizes = [int.from_bytes(value, sys.byteorder) for _, _, value in ancillary]
            train = [(socket.IPPROTO_UDP, UDP_SEGMENT, n.to_bytes(2, sys.byteorder)) for n in sizes]
            queue.append((time.monotonic() + one_way, other[sock], data, train))
        while queue and queue[0][0] <= time.monotonic():
            _, sock, data, train = queue.popleft()
            while data:
                data = data[sock.sendmsg([data], train) :]


def main(transport, port, round_trip):
    if transport == "udp":
        near, far, accept = open_socket(socket.AF_INET), open_socket(socket.AF_INET), accept_udp
    else:
        near, far, accept = socket.socket(), socket.socket(), accept_tcp
    for sock in near, far:
        sock.setblocking(True)
    near.bind(("127.0.0.1", 0))
    if transport == "tcp":
        near.listen()
    print(json.dumps({"event": "listening", "port": near.getsockname()[1]}), flush=True)
    near = accept(near, far)
    far.connect(("127.0.0.1", int(port)))
    with contextlib.suppress(ConnectionError):
        relay(near, far, float(round_trip) / 2)


if __name__ == "__main__":
    main(*sys.argv[1:])
