"""What the operating system's and OpenSSL's errors mean for a connection."""

import errno
import ssl

from wtproxy.core.failure import Cause, Failure

CLOSED_HERE = Failure(Cause.TERMINATED, "closed at this end")

_CAUSES = {
    errno.ECONNREFUSED: Cause.REFUSED,
    errno.ENOENT: Cause.REFUSED,  # of a Unix socket
    errno.EHOSTUNREACH: Cause.UNREACHABLE,
    errno.ENETUNREACH: Cause.UNREACHABLE,
    errno.EAFNOSUPPORT: Cause.UNREACHABLE,
    errno.ETIMEDOUT: Cause.READ_TIMEOUT,
    # These are shortages at our end, and say nothing of the peer.
    errno.EADDRNOTAVAIL: Cause.BUSY,
    errno.ENOBUFS: Cause.BUSY,
    errno.ENOMEM: Cause.BUSY,
    errno.EMFILE: Cause.BUSY,
    errno.ENFILE: Cause.BUSY,
}


def failure_of(error: OSError) -> Failure:
    if isinstance(error, ssl.SSLCertVerificationError):
        return Failure(Cause.CERTIFICATE, f"certificate rejected: {error.verify_message}")
    if isinstance(error, ssl.SSLError):
        return Failure(Cause.TLS, f"TLS failed: {error.reason or error}")
    text = error.strerror or str(error)
    return Failure(_CAUSES.get(error.errno or 0, Cause.TERMINATED), text[:1].lower() + text[1:])
