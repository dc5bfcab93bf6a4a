"""WebTransport over a WebSocket, in the framing of the @fails-components/webtransport ponyfill."""
