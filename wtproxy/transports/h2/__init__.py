"""WebTransport over HTTP/2."""
