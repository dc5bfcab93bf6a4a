"""The implementations of the session contract, and the HTTP connections that carry them."""
