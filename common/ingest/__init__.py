"""Live input: the ways in, the spool, and the memory of what was used."""
