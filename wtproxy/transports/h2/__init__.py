"""HTTP/2, for ordinary requests and for WebTransport."""
