"""Forwards traffic between two hops, whatever their HTTP versions."""
