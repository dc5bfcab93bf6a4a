"""Upgrades in place: a new process takes the sockets over, and the old one keeps its clients."""
