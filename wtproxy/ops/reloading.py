"""Changes the configuration of a running gateway, wholly or not at all."""

import itertools
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime

import trio

from wtproxy import log
from wtproxy.config import Config, ConfigError, Loaded, PemError
from wtproxy.ops import renewal
from wtproxy.ops.logs import LogHandler
from wtproxy.ops.metrics import Snapshot
from wtproxy.ops.workers import Workers

#: Between looks at the certificates' files.
_RENEWAL_POLL = 1.0
#: Looks before a failed renewal is tried again: it may only have lacked a file descriptor.
_RETRY_POLLS = 60
#: Sockets and processes are made once, at the start.
_FIXED = ("listeners", "admin", "workers")
#: What can be read again, by the event that says that it was.
_FILE, _CERTIFICATES = "reloaded", "certificates_renewed"


class Reloader:
    """`load` reads the configuration again, and raises `ConfigError`."""

    def __init__(
        self, config: Config, load: Callable[[], Loaded], workers: Workers, logs: LogHandler
    ) -> None:
        self.config = config
        self._load = load
        self._workers = workers
        self._logs = logs
        self._results = Counter(success=0, failure=0)
        #: Which of `_FILE` and `_CERTIFICATES` differ from what is in force, being unusable.
        self._broken: set[str] = set()
        self._lock = trio.Lock()

    async def reload(self) -> None:
        async with self._lock:
            try:
                loaded = await trio.to_thread.run_sync(self._load, abandon_on_cancel=True)
            except ConfigError as error:
                self._fail(_FILE, *map(str, error.problems))
                return
            for warning in loaded.warnings:
                log.warning("config", problem=warning)
            await self._apply(self._keep_fixed(loaded.config), _FILE)

    async def watch_certificates(self) -> None:
        """Acts once the files have been still for one look, as a chain and its key change apart."""
        handled = seen = None
        retry_at = 0
        for look in itertools.count():
            before, seen = seen, renewal.stamps(self.config)
            again = _CERTIFICATES in self._broken and look >= retry_at
            if seen == before and (seen != handled or again):
                handled, retry_at = seen, look + _RETRY_POLLS
                await self._renew()
            await trio.sleep(_RENEWAL_POLL)

    def snapshot(self) -> Snapshot:
        expiry: dict[tuple[str, ...], float] = {}
        for each in renewal.certificates(self.config):
            name = str(each.files[0]) if each.files else next(iter(each.names), "")
            expiry[name,] = each.chain[0].not_valid_after_utc.timestamp()
        return {
            "wtproxy_reloads_total": {(result,): n for result, n in self._results.items()},
            "wtproxy_last_reload_successful": {(): not self._broken},
            "wtproxy_certificate_expiry_timestamp_seconds": expiry,
        }

    async def _renew(self) -> None:
        async with self._lock:
            try:
                config = await trio.to_thread.run_sync(
                    renewal.renewed, self.config, abandon_on_cancel=True
                )
            except PemError as error:
                self._fail(_CERTIFICATES, str(error))
                return
            self._broken.discard(_CERTIFICATES)
            if config != self.config:
                for each in renewal.certificates(config):
                    if problem := each.validity_problem(datetime.now(UTC)):
                        log.warning("config", problem=f"{each.files and each.files[0]}: {problem}")
                await self._apply(config, _CERTIFICATES)

    def _keep_fixed(self, new: Config) -> Config:
        old = self.config
        changed = [key for key in _FIXED if getattr(new, key) != getattr(old, key)]
        if new.log.qlog != old.log.qlog:
            changed.append("log.qlog")
        if changed:
            log.warning("restart_needed", keys=",".join(changed), note="their old values stay")
        kept = {key: getattr(old, key) for key in _FIXED}
        return replace(new, log=replace(new.log, qlog=old.log.qlog), **kept)

    async def _apply(self, config: Config, event: str) -> None:
        try:
            await self._workers.configure(config)
        except OSError as error:
            self._fail(event, f"cannot set up TLS: {error}")
            return
        self.config = config
        self._broken -= {event, _CERTIFICATES}
        self._logs.configure(config.log)
        self._results["success"] += 1
        log.always(event, routes=len(config.routes), upstreams=len(config.upstreams))

    def _fail(self, what: str, *problems: str) -> None:
        self._results["failure"] += 1
        self._broken.add(what)
        for problem in problems:
            log.error("reload_failed", error=problem, note="nothing was changed")
