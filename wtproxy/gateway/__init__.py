"""Policy: admit, route, rewrite, pick a server, pool, retry. No I/O but through a `Network`."""
