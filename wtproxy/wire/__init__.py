"""What goes on the wire: varints, capsules, error codes, header fields and dialects.

"H2" cites draft-ietf-webtrans-http2-09 and "H3" draft-ietf-webtrans-http3-14, here and everywhere.
"""
