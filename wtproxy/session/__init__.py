"""The session contract that every carriage implements, and what its implementations share."""
