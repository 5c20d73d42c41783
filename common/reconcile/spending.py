"""What a reconciliation has spent, and the reasons for giving it up."""

from dataclasses import dataclass

from qkdpost.common.reconcile.interface import ReconciliationFailed, Task


@dataclass
class Spending:
    task: Task
    parity_bits: int = 0
    round_trips: int = 0

    @property
    def parity_bits_left(self) -> int:
        return self.task.max_parity_bits - self.parity_bits

    @property
    def round_trips_left(self) -> int:
        return self.task.max_round_trips - self.round_trips

    def require(self, parity_bits: int, error_rate: float | None) -> None:
        """Raises unless one more round trip with so many parities can be paid for."""
        if parity_bits > self.parity_bits_left:
            raise unaffordable(f"at least {self.parity_bits + parity_bits:,}", error_rate, self.task)
        if self.round_trips_left < 1:
            raise ReconciliationFailed(
                f"{_reconciling(error_rate)} needs more than the {self.task.max_round_trips:,} round trips allowed",
                error_rate,
            )

    def spend(self, parity_bits: int) -> None:
        self.parity_bits += parity_bits
        self.round_trips += 1


def _reconciling(error_rate: float | None) -> str:
    return "reconciling" if error_rate is None else f"reconciling at an error rate of about {error_rate:.1%}"


def unaffordable(how_many: str, error_rate: float | None, task: Task) -> ReconciliationFailed:
    return ReconciliationFailed(
        f"{_reconciling(error_rate)} needs {how_many} parity bits, "
        f"but the key pool can pay for {task.max_parity_bits:,}",
        error_rate,
    )


# Errors between these rates are what strings that have nothing to do with each other show.
UNRELATED_RATES = (0.4, 0.6)
INVERTED_RATE = 0.75


def too_many_errors(error_rate: float, task: Task) -> ReconciliationFailed:
    if error_rate >= INVERTED_RATE:
        cause = "nearly all bits differ, so one side's bit map is probably inverted"
    elif UNRELATED_RATES[0] <= error_rate <= UNRELATED_RATES[1]:
        cause = "the strings look unrelated, so the two sides' records are probably misaligned"
    else:
        cause = "the link is too noisy, or someone is listening"
    return ReconciliationFailed(
        f"the error rate is about {error_rate:.1%}, and past {task.hopeless_error_rate:.1%} a block gives no key: "
        f"{cause}",
        error_rate,
    )
