"""A reverse proxy for WebTransport.

The command line and the configuration file are the public interface. Every module is private.
"""

__version__ = "0.1.0"
