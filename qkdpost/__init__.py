"""Post-processing for quantum key distribution. The names here are the public Python API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qkdpost.client import Client as Client
    from qkdpost.common.errors import InputError as InputError
    from qkdpost.common.errors import KeyNotFound as KeyNotFound
    from qkdpost.common.errors import KeyRefused as KeyRefused
    from qkdpost.common.errors import NotPermitted as NotPermitted
    from qkdpost.common.errors import OverLimit as OverLimit
    from qkdpost.common.errors import PoolTooLow as PoolTooLow
    from qkdpost.common.errors import QkdpostError as QkdpostError
    from qkdpost.common.errors import Unreachable as Unreachable
    from qkdpost.common.planning.experiment import Experiment as Experiment
    from qkdpost.common.planning.experiment import Plan as Plan
    from qkdpost.common.planning.plan import plan as plan
    from qkdpost.common.pool.delivery import Key as Key
    from qkdpost.common.reports import BlockReport as BlockReport
    from qkdpost.common.reports import Status as Status
    from qkdpost.common.security.counts import KeyLength as KeyLength
    from qkdpost.common.security.decoy import DecoyLength as DecoyLength
    from qkdpost.common.site.imperfections import Imperfections as Imperfections
    from qkdpost.ingest import Sender as Sender
    from qkdpost.planning import decoy_key_length as decoy_key_length
    from qkdpost.planning import key_length as key_length
    from qkdpost.planning import sweep as sweep

# Loaded on first use: a notebook needs no gRPC, and a client no scipy.
_EXPORTS = {
    "qkdpost.common.errors": (
        "InputError KeyNotFound KeyRefused NotPermitted OverLimit PoolTooLow QkdpostError Unreachable"
    ),
    "qkdpost.common.planning.experiment": "Experiment Plan",
    "qkdpost.common.planning.plan": "plan",
    "qkdpost.common.pool.delivery": "Key",
    "qkdpost.common.reports": "BlockReport Status",
    "qkdpost.common.security.counts": "KeyLength",
    "qkdpost.common.security.decoy": "DecoyLength",
    "qkdpost.common.site.imperfections": "Imperfections",
    "qkdpost.client": "Client",
    "qkdpost.ingest": "Sender",
    "qkdpost.planning": "decoy_key_length key_length sweep",
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return __dir__()
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'qkdpost' has no attribute {name!r}")
    return getattr(import_module(_MODULE_OF[name]), name)


def __dir__() -> list[str]:
    return sorted(_MODULE_OF)
