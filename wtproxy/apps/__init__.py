"""Users of the session contract other than the relay: the echo backend, the probe, the demo."""
