"""What a detection is, and the checks on it."""
