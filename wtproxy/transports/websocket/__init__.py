"""WebTransport over a WebSocket: the framing of the @fails-components ponyfill, and QMux."""
