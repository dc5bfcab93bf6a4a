"""Two hops joined. Nothing here knows an HTTP version."""
