"""What the phases that decide who comes in are built on: tokens, their keys, and side requests."""
