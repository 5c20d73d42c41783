"""Which instruction set the C kernels use. Every choice gives identical bits."""

from enum import IntEnum

from qkdpost.common.errors import InputError
from qkdpost.common.kernels import _cpu


class InstructionSet(IntEnum):
    """Slowest first. The numbers are those of c/instruction_set.h."""

    PORTABLE = 0
    PMULL = 1  # 64-bit ARM
    PCLMUL = 2  # with AVX2 and BMI2
    VPCLMUL = 3  # with AVX-512


AVAILABLE = {choice.name.lower(): choice for choice in InstructionSet if _cpu.supports(choice)}
_current = max(AVAILABLE.values())


def current() -> InstructionSet:
    return _current


def use(name: str) -> None:
    """Forces one instruction set on the whole process, or with "auto" the fastest."""
    global _current
    if name != "auto" and name not in AVAILABLE:
        raise InputError(f"this processor cannot run the instruction set {name!r}; it has {', '.join(AVAILABLE)}")
    _current = AVAILABLE.get(name, max(AVAILABLE.values()))
