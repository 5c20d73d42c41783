"""One-way reconciliation with rate-adaptive LDPC codes. docs/ldpc.md gives the outline."""

from qkdpost.common.reconcile.ldpc.side import AliceLdpc, BobLdpc
from qkdpost.common.reconcile.ldpc.tuning import expected_cost

__all__ = ["AliceLdpc", "BobLdpc", "expected_cost"]
