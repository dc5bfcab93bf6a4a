"""HTTP/1.1, translated to the header blocks of HTTP/2. A WebSocket becomes a CONNECT."""
