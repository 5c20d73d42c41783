"""Which of Bob's clicks go with which of Alice's records: by pulse number, or by time."""
