"""Sessions whose CONNECT stream carries capsules."""
