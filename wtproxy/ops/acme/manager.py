"""Keeps the certificate of `acme` stored, served and renewed."""

import importlib
import math
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, TypeVar

import trio

from wtproxy import log
from wtproxy.config import Certificate, Config, PemError
from wtproxy.config.acme import Acme
from wtproxy.ops.acme import schedule, serving
from wtproxy.ops.acme.failure import OrderFailed
from wtproxy.ops.acme.schedule import HOUR
from wtproxy.ops.acme.storage import Storage
from wtproxy.ops.metrics import Snapshot

T = TypeVar("T")

#: In seconds, for a whole order. It includes the wait for another process's.
_ORDER_TIMEOUT = 600.0
_ADVICE_TIMEOUT = 30.0
_LOCK_POLL = 0.2


@dataclass(slots=True)
class _Progress:
    """What is known under one value of the `acme` keys. Times are Unix times."""

    settings: Acme
    #: In a row.
    failures: int = 0
    #: What the authority's Retry-After asks for.
    not_before: float = 0.0
    #: Issued, but not yet both stored and served. It is not ordered again until it is due.
    undelivered: Certificate | None = None
    #: The certificate that the authority was last asked about, and its answer.
    asked_about: Certificate | None = None
    advised_renewal: float = math.inf
    ask_again: float = 0.0


class Manager:
    """`publish` sends the workers the result of `add_certificates`, and raises `OSError`."""

    def __init__(self, config: Config, publish: Callable[[], Awaitable[None]]) -> None:
        #: The key authorization for each token of the HTTP-01 challenges under way.
        self.http_challenges: dict[str, str] = {}
        self._tls_challenges: list[Certificate] = []
        self._by_http = config.redirect is not None
        self._publish = publish
        self._certificate = serving.issued_in(config)
        #: Whether the workers have yet to be sent the present certificates.
        self._is_unpublished = False
        self._progress = config.acme and _Progress(config.acme)
        self._results = Counter(success=0, failure=0)
        self._working, self._waiting = trio.CancelScope(), trio.CancelScope()

    def add_certificates(self, config: Config) -> Config:
        return serving.with_certificates(config, self._certificate, self._tls_challenges)

    def on_reload(self, settings: Acme | None) -> None:
        """Changed keys end the order under way. Any reload ends the wait after a failure."""
        if settings != (self._progress and self._progress.settings):
            self._progress = settings and _Progress(settings)
            if not settings:
                self._certificate = None
            self._working.cancel()
        self._waiting.cancel()

    async def run(self) -> None:
        while True:
            with trio.CancelScope() as self._working:
                if not (progress := self._progress):
                    await trio.sleep_forever()
                else:
                    self._waiting = trio.CancelScope()
                    wait = await self._attempt(progress)
                    with self._waiting:
                        await trio.sleep(wait)
                    await trio.sleep(max(0, progress.not_before - time.time()))

    def snapshot(self) -> Snapshot:
        is_failing = self._progress and self._progress.failures
        return {
            "wtproxy_acme_orders_total": {(result,): n for result, n in self._results.items()},
            "wtproxy_acme_last_order_successful": {(): not is_failing},
        }

    async def _attempt(self, progress: _Progress) -> float:
        """Return the seconds until the next."""
        try:
            with trio.move_on_after(_ORDER_TIMEOUT):
                wait = await self._renew_if_due(progress)
                progress.failures = 0
                return min(wait, HOUR)  # the wall clock may jump, and the storage may change
            failure = OrderFailed(
                "the order did not end in time",
                "the authority, and whether another process holds acme.lock in acme.storage",
            )
        except OrderFailed as error:
            failure = error
        except Exception as error:
            log.bug("acme")
            failure = OrderFailed(repr(error), "the line internal_error before this one")
        with suppress(OrderFailed):
            await self._update_workers()  # withdraws the challenges
        wait = schedule.retry_wait(failure, progress.failures)
        progress.not_before = time.time() + schedule.required_wait(failure)
        progress.failures += 1
        self._results["failure"] += 1
        domains = ",".join(progress.settings.domains)
        log.error(
            "acme_failed", domains=domains, error=failure, check=failure.check, retry=f"{wait:.0f}s"
        )
        return wait

    async def _renew_if_due(self, progress: _Progress) -> float:
        # In a thread, so that traffic does not wait for the import.
        await _abandonable(lambda: importlib.import_module("wtproxy.ops.acme.authority"))
        storage, stored = Storage(progress.settings), None
        if not progress.undelivered and (stored := await _read(storage)):
            await self._serve(stored)
            if (wait := await _renewal_time(progress, stored) - time.time()) > 0:
                return wait
        with await _lock(storage):
            if not progress.undelivered:
                if await _read(storage) != stored:
                    return 0  # another process has renewed it
                progress.undelivered = await self._order(progress.settings, storage)
            elif schedule.renewal_time(progress.undelivered) <= time.time():
                progress.undelivered = await self._order(progress.settings, storage)
            certificate = progress.undelivered
            try:
                with trio.CancelScope(shield=True):
                    await trio.to_thread.run_sync(storage.save, certificate)
            finally:
                await self._serve(certificate)
        progress.undelivered = None
        self._results["success"] += 1
        expiry = certificate.chain[0].not_valid_after_utc
        domains = ",".join(progress.settings.domains)
        log.always("acme_issued", domains=domains, expires=f"{expiry:%Y-%m-%dT%H:%M:%SZ}")
        # By a wrong clock it could be due at once. That must not set off a run of orders.
        return max(1, (expiry.timestamp() - time.time()) / 2)

    async def _order(self, settings: Acme, storage: Storage) -> Certificate:
        from wtproxy.ops.acme.authority import Order

        key = await trio.to_thread.run_sync(storage.account_key)
        order = await _abandonable(lambda: Order(settings, key, self._by_http))
        challenges = await _abandonable(order.place)
        try:
            if self._by_http:
                self.http_challenges = {each.token: each.key_authorization for each in challenges}
            else:
                self._set_tls_challenges(
                    [
                        serving.challenge_certificate(c.domain, c.key_authorization)
                        for c in challenges
                    ]
                )
                await self._update_workers()
            return await _abandonable(order.finish)
        finally:
            self.http_challenges = {}
            self._set_tls_challenges([])

    def _set_tls_challenges(self, certificates: list[Certificate]) -> None:
        self._is_unpublished |= certificates != self._tls_challenges
        self._tls_challenges = certificates

    async def _serve(self, certificate: Certificate) -> None:
        self._is_unpublished |= certificate != self._certificate
        self._certificate = certificate
        await self._update_workers()

    async def _update_workers(self) -> None:
        if self._is_unpublished:
            try:
                await self._publish()
            except OSError as error:
                problem = f"cannot set up TLS: {error}"
                raise OrderFailed(problem, "the workers' memory and file descriptors") from None
            self._is_unpublished = False


async def _renewal_time(progress: _Progress, certificate: Certificate) -> float:
    """The authority may bring it forward, such as before it revokes the certificate."""
    from wtproxy.ops.acme.authority import ask_renewal_time

    own, now = schedule.renewal_time(certificate), time.time()
    if certificate != progress.asked_about:
        progress.asked_about = certificate
        progress.advised_renewal, progress.ask_again = math.inf, now
    if progress.ask_again <= now < min(own, progress.advised_renewal):
        answer = None
        with trio.move_on_after(_ADVICE_TIMEOUT):
            answer = await _abandonable(lambda: ask_renewal_time(progress.settings, certificate))
        if answer:
            progress.advised_renewal = answer[0] or math.inf
            progress.ask_again = min(answer[1], now + 24 * HOUR)
    return min(own, progress.advised_renewal)


async def _read(storage: Storage) -> Certificate | None:
    """A damaged file counts as none. Loading the configuration warns of it."""
    try:
        return await _abandonable(storage.certificate)
    except PemError:
        return None


async def _lock(storage: Storage) -> IO[bytes]:
    while not (lock := await trio.to_thread.run_sync(storage.lock)):  # noqa: ASYNC110
        await trio.sleep(_LOCK_POLL)
    return lock


async def _abandonable(call: Callable[[], T]) -> T:
    return await trio.to_thread.run_sync(call, abandon_on_cancel=True)
