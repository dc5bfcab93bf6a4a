"""When to renew, and when to try again."""

import random

from wtproxy.config import Certificate
from wtproxy.ops.acme.failure import OrderFailed

HOUR = 3600.0
#: A renewal falls between these fractions of a certificate's life.
_EARLIEST, _LATEST = 0.6, 2 / 3
#: The first wait after a failure, in seconds. Authorities allow few failed validations an hour.
_AFTER_OUTAGE, _AFTER_REFUSAL = 2.0, 60.0
_LONGEST_RETRY_AFTER = 24 * HOUR


def renewal_time(certificate: Certificate) -> float:
    """In Unix time. The jitter comes from the certificate, so every process finds the same."""
    leaf = certificate.chain[0]
    start, end = leaf.not_valid_before_utc.timestamp(), leaf.not_valid_after_utc.timestamp()
    jitter = int.from_bytes(certificate.sha256[:4]) / 2**32
    return start + (end - start) * (_EARLIEST + (_LATEST - _EARLIEST) * jitter)


def required_wait(failure: OrderFailed) -> float:
    return min(failure.retry_after, _LONGEST_RETRY_AFTER)


def retry_wait(failure: OrderFailed, earlier_failures: int) -> float:
    first = _AFTER_OUTAGE if failure.is_outage else _AFTER_REFUSAL
    backoff = min(first * 2.0 ** min(earlier_failures, 16), HOUR)
    return max(backoff * random.uniform(1, 1.25), required_wait(failure))
