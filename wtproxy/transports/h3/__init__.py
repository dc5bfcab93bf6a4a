"""WebTransport over HTTP/3.

HTTP/3's framing is done here, on aioquic's QPACK library, because aioquic's `H3Connection` ends
the whole connection for one malformed request and hides frames and resets that a proxy needs.
"""
