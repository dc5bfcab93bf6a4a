"""One session or ordinary request, from its arrival until its log line."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from wtproxy import log
from wtproxy.config import Address, Route
from wtproxy.core.account import Account
from wtproxy.core.context import Context
from wtproxy.core.failure import INTERNAL_ERROR, Failure
from wtproxy.core.lease import Lease
from wtproxy.core.scheduler import Callback
from wtproxy.gateway.outcomes import Ending, Outcome, Refusal, Side
from wtproxy.gateway.stats import Stats
from wtproxy.gateway.upstream import Upstream
from wtproxy.net.acceptor import Client
from wtproxy.transports.connection import HttpConnection
from wtproxy.wire.fields import Fields
from wtproxy.wire.messages import HttpRequest, Request, Response

#: A phase returns to let the next one run, raises `Refusal`, or calls `Transaction.pause`.
Phase = Callable[["Transaction"], None]


@dataclass(frozen=True, slots=True)
class Pipeline:
    phases: Sequence[Phase]
    #: It runs exactly once, in whichever phase the transaction ended.
    record: Phase


class Hop(Protocol):
    """One side's session or request stream."""

    account: Account

    def when_flushed(self, callback: Callback) -> None: ...


class ResponseHandler(Protocol):
    """Hears what became of a request that was sent upstream."""

    def on_response(self, response: Response) -> None: ...

    def on_failure(self, failure: Failure) -> None: ...


class Proxied(Protocol):
    """All that differs between a session and an ordinary request.

    It calls the transaction's `end` or `fail` when either side ends it.
    """

    #: The status for a path that has no route.
    no_route_status: int
    #: As metrics label them.
    client_protocol: str
    upstream_protocol: str | None

    @property
    def hops(self) -> Sequence[Hop]: ...

    @property
    def can_resend(self) -> bool:
        """Whether all that was sent upstream could be sent again."""

    @property
    def is_idempotent(self) -> bool:
        """Whether it would do no harm if a server got it twice."""

    @property
    def is_truncated(self) -> bool:
        """Whether the client's hop closed before the end of an upstream's response was sent."""

    def when_sendable(self, callback: Callback) -> None:
        """Call back once enough of the request is here to send it upstream."""

    def head(self, connection: HttpConnection) -> Fields:
        """The header block that `send` would write."""

    def send(self, connection: HttpConnection, handler: ResponseHandler) -> None:
        """Open the request upstream. What follows its response is held until `relay`."""

    def answer(self, response: Response) -> None:
        """Give the client the upstream's response."""

    def refuse(self, refusal: Refusal) -> None:
        """Give the client our own response, and let go of the upstream."""

    def relay(self) -> None: ...

    def drain(self) -> None:
        """Ask the client to leave soon."""

    def abort(self) -> None: ...

    def describe(self) -> dict[str, object]:
        """Its own fields of the log line."""

    def count(self, stats: Stats, route: str) -> None:
        """Add it to the metrics, once it has ended."""


class State(Enum):
    RUNNING = auto()
    PAUSED = auto()
    #: Its outcome is known, and its last bytes have yet to leave.
    FLUSHING = auto()
    RECORDED = auto()


class Transaction:
    """What the phases know of it so far, and which of them runs next."""

    #: Set by the route phase.
    upstream: Upstream
    #: Set by the connect phase.
    response: Response
    #: Set when it ends.
    ending: Ending

    def __init__(
        self,
        transaction_id: str,
        context: Context,
        client: Client,
        request: Request | HttpRequest,
        pipeline: Pipeline,
        make_proxied: Callable[["Transaction"], Proxied],
    ) -> None:
        self.id = transaction_id
        self.context = context
        self.client = client
        self.is_session = isinstance(request, Request)
        #: As the client sent it, and as it goes upstream.
        self.original = self.request = request
        self.began = context.scheduler.now()
        self.route: Route | None = None
        #: The server that has it, or was tried last.
        self.server: Address | None = None
        #: What the client was answered.
        self.status: int | None = None
        #: These are released when it is recorded, or at once if it is refused.
        self.leases: list[Lease] = []
        self.state = State.RUNNING
        self._phases = iter(pipeline.phases)
        self._record = pipeline.record
        self._is_in_phase = False
        self._cancel: Callback | None = None
        self._timer = context.timer()
        #: Called after it is recorded.
        self.on_recorded: list[Callable[[Transaction], None]] = []
        self.proxied = make_proxied(self)

    @property
    def held(self) -> int:
        return sum(hop.account.held for hop in self.proxied.hops)

    def run(self) -> None:
        """Run phases until one pauses or ends the transaction."""
        self._is_in_phase = True
        try:
            while self.state is State.RUNNING:
                next(self._phases)(self)
        except Refusal as refusal:
            self.refuse(refusal)
        except Exception:
            log.bug("pipeline")
            self.fail(Side.GATEWAY, INTERNAL_ERROR)
        finally:
            self._is_in_phase = False

    def pause(self, cancel: Callback | None = None, *, timed: bool = True) -> None:
        """Run no further phase until `resume`. Call `cancel` if the transaction ends before that.

        A `timed` pause that lasts for `timeouts.connect` gets the client 503.
        """
        self.state, self._cancel = State.PAUSED, cancel
        if timed:
            refusal = Refusal(Outcome.UNAVAILABLE, "not admitted within timeouts.connect")
            self._timer.start(self.context.timeouts.connect, lambda: self.refuse(refusal))

    def resume(self) -> None:
        """Go on with the next phase. Like the calls below, it does nothing after the end."""
        if self.state is State.PAUSED:
            self.state, self._cancel = State.RUNNING, None
            self._timer.cancel()
            if not self._is_in_phase:
                self.run()

    def refuse(self, refusal: Refusal) -> None:
        """Answer in the upstream's place. Once the client has an answer, this can only abort."""
        if self._is_live and self.status is not None:
            self.abort(refusal.detail)
        elif self._is_live:
            self.status = refusal.status
            self.proxied.refuse(refusal)
            self.end(refusal.ending)
            self._release()

    def fail(self, side: Side, failure: Failure) -> None:
        """One side has ended it abruptly."""
        if side is Side.UPSTREAM and self.status is None:
            self.refuse(Refusal.of(failure))
        elif self._is_live:
            is_cancelled = side is Side.CLIENT and self.status is None
            outcome = Outcome.CANCELLED if is_cancelled else Outcome.ABORTED
            self.proxied.abort()
            self.end(Ending(outcome, side, failure.cause, failure.detail))

    def abort(self, why: str) -> None:
        """End both hops now, by the gateway's own decision, and drop what they hold."""
        ending = Ending(Outcome.ABORTED, Side.GATEWAY, error=why)
        if self.state is State.FLUSHING and self.ending.outcome is Outcome.CLOSED:
            self.ending = ending
        if self.state is not State.RECORDED:
            self.proxied.abort()
            self.end(ending)

    def end(self, ending: Ending) -> None:
        if self._is_live:
            self.state, self.ending = State.FLUSHING, ending
            self._timer.cancel()
            if self._cancel:
                self._cancel()
            self._flush(*self.proxied.hops)

    @property
    def _is_live(self) -> bool:
        return self.state in (State.RUNNING, State.PAUSED)

    def _flush(self, *hops: Hop) -> None:
        if hops:
            hops[0].when_flushed(lambda: self._flush(*hops[1:]))
            return
        self.state = State.RECORDED
        self._release()
        for callback in *self.on_recorded, self._record:
            callback(self)

    def _release(self) -> None:
        while self.leases:
            self.leases.pop().release()
