"""One-way reconciliation with rate-adaptive LDPC codes. docs/ldpc.md gives the outline."""

from qkdpost.common.reconcile.ldpc.side import AliceLdpc, BobLdpc
from qkdpost.common.reconcile.ldpc.tuning import forecast

__all__ = ["AliceLdpc", "BobLdpc", "forecast"]
