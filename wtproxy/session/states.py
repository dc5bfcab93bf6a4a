"""The states of one direction of a stream, as a table to check against H2 §6.2 to §6.9."""

from enum import Enum, auto


class Signal(Enum):
    # From the writer.
    DATA = auto()
    BLOCKED = auto()
    END = auto()  # FIN or reset
    # From the reader.
    CREDIT = auto()
    STOP = auto()


class State(Enum):
    OPEN = auto()
    STOPPED = auto()
    ENDED = auto()
    STOPPED_AND_ENDED = auto()
    #: The unused direction of a unidirectional stream.
    ABSENT = auto()


#: Writer's and reader's signals cross in flight, so each binds only the one that sent it.
TRANSITIONS: dict[State, dict[Signal, State]] = {
    State.OPEN: {
        Signal.DATA: State.OPEN,
        Signal.BLOCKED: State.OPEN,
        Signal.END: State.ENDED,
        Signal.CREDIT: State.OPEN,
        Signal.STOP: State.STOPPED,
    },
    State.STOPPED: {
        Signal.DATA: State.STOPPED,
        Signal.BLOCKED: State.STOPPED,
        Signal.END: State.STOPPED_AND_ENDED,
    },
    State.ENDED: {
        Signal.CREDIT: State.ENDED,
        Signal.STOP: State.STOPPED_AND_ENDED,
    },
    State.STOPPED_AND_ENDED: {},
    State.ABSENT: {},
}


class Phase(Enum):
    """The life of a session."""

    #: The request has no response yet.
    PENDING = auto()
    OPEN = auto()
    #: We have closed it, and what was written before is still on its way.
    CLOSING = auto()
    ENDED = auto()


class Misuse(RuntimeError):
    """Our own code broke the contract. A peer can never cause this."""
