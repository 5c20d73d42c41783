"""What both sides do alike: the handshake, the scheduler, a block and its account, and the commit."""
