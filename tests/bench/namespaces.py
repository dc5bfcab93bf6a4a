"""Network namespaces without names. The kernel removes one when nothing uses it any more."""

import contextlib
import ctypes
import os

_CLONE_NEWNET = 0x40000000
_OWN = "/proc/thread-self/ns/net"
_libc = ctypes.CDLL(None, use_errno=True)


@contextlib.contextmanager
def new_namespace():
    """Yield the path of an empty namespace, which other processes can open too."""
    with _opened(_OWN) as home:
        _check(_libc.unshare(_CLONE_NEWNET))
        with _opened(_OWN) as new:
            _check(_libc.setns(home, _CLONE_NEWNET))
            yield f"/proc/{os.getpid()}/fd/{new}"


@contextlib.contextmanager
def inside(namespace):
    """The sockets and processes that this thread makes meanwhile belong to the namespace."""
    with _opened(_OWN) as home, _opened(namespace) as other:
        _check(_libc.setns(other, _CLONE_NEWNET))
        try:
            yield
        finally:
            _check(_libc.setns(home, _CLONE_NEWNET))


@contextlib.contextmanager
def _opened(path):
    handle = os.open(path, os.O_RDONLY)
    try:
        yield handle
    finally:
        os.close(handle)


def _check(result):
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
