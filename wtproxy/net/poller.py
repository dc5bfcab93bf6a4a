"""Waits for ready sockets: epoll where there is one, else an equivalent on `selectors`."""

import select
import selectors
import sys

#: The values of EPOLLIN and EPOLLOUT.
READ, WRITE = 0x1, 0x4


class PortablePoller:
    """The part of `select.epoll` that the loop uses."""

    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()
        self.fileno, self.close = self._selector.fileno, self._selector.close
        self.unregister = self._selector.unregister

    def register(self, number: int, events: int) -> None:
        self._selector.register(number, _SELECTOR_EVENTS[events])

    def modify(self, number: int, events: int) -> None:
        self._selector.modify(number, _SELECTOR_EVENTS[events])

    def poll(self, timeout: float) -> list[tuple[int, int]]:
        return [(key.fd, _EPOLL_EVENTS[events]) for key, events in self._selector.select(timeout)]


_SELECTOR_EVENTS = {
    READ: selectors.EVENT_READ,
    WRITE: selectors.EVENT_WRITE,
    READ | WRITE: selectors.EVENT_READ | selectors.EVENT_WRITE,
}
_EPOLL_EVENTS = {theirs: ours for ours, theirs in _SELECTOR_EVENTS.items()}

if sys.platform == "linux":
    Poller = select.epoll
else:
    Poller = PortablePoller
