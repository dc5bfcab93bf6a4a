"""Ports on loopback at which nothing of ours answers. `stack` is the `ExitStack` that holds one."""

import socket

from wtproxy.config import Address, Listener
from wtproxy.net.sockets import bind


def free_port():
    """For a program that cannot be given port 0. It is free on both TCP and UDP."""
    bound = _bind()
    bound.close()
    return bound.address.port


def silent_port(stack):
    """The kernel takes TCP connections and UDP packets there, and nobody reads them."""
    bound = _bind()
    stack.callback(bound.close)
    return bound.address.port


def absent_port(stack):
    """The kernel refuses TCP and UDP there, and gives the port to nobody else."""
    bound = _bind()
    bound.tcp.close()
    stack.enter_context(bound.udp).connect(address := ("127.0.0.1", bound.address.port))
    stack.enter_context(socket.socket()).bind(address)
    return address[1]


def tcp_only_port(stack):
    """Keep a port for a TCP listener, and its UDP side silent: unbound, it would send ICMP."""
    bound = _bind()
    stack.callback(bound.close)
    bound.tcp.close()
    reserved = stack.enter_context(socket.socket())
    reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    reserved.bind(("127.0.0.1", bound.address.port))
    return bound.address.port


def _bind():
    return bind(Listener(Address("127.0.0.1", 0)))
