"""Sockets, TLS and the clock, on trio. Each batch of input ends with one run of the scheduler."""
