"""One-way reconciliation with rate-adaptive LDPC codes. docs/ldpc.md gives the outline."""
