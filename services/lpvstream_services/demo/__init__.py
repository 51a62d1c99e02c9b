"""`lpvstream demo`: simulated plants that talk to the real service through a real broker."""
