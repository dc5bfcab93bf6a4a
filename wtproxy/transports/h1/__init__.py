"""HTTP/1.1, made to look like the later versions: header blocks, and CONNECT for a WebSocket."""
