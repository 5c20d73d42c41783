"""The table of docs/attacks.md: `python -m tests.attacks`, or `python -m tests.attacks "time shift"` for some rows."""

import sys

from tests.attacks.bench import distill
from tests.attacks.block import simulate
from tests.attacks.catalogue import ATTACKS


def cell(bits, unknown_bits):
    if not bits:
        return "no key"
    return f"**{bits / unknown_bits:.4f}**" if bits > unknown_bits else f"{bits / unknown_bits:.4f}"


def main(part_of_name=""):
    if not (attacks := [each for each in ATTACKS if part_of_name in each.name]):
        return f"no attack has {part_of_name!r} in its name"
    print("| attack | unknown bits | declared | uncharged | undeclared |\n|---|---|---|---|---|")
    too_long, reasons = [], []
    for attack in attacks:
        block = simulate(attack)
        declared, undeclared = distill(attack, block, attack.true_values), distill(attack, block, {})
        counted = declared if declared.key_bits else undeclared
        cells = (
            cell(declared.key_bits, declared.unknown_bits),
            cell(counted.uncharged_bits, counted.unknown_bits),
            cell(undeclared.key_bits, undeclared.unknown_bits),
        )
        print(f"| {attack.name} | {counted.unknown_bits:,.0f} | {' | '.join(cells)} |", flush=True)
        reasons += [f"No key for {attack.name}: {each.reason}" for each in (declared, undeclared) if each.reason]
        if declared.key_bits > declared.unknown_bits:
            too_long.append(attack.name)
    print("", *reasons, sep="\n")
    return f"With the true values declared, l is too long for: {'; '.join(too_long)}" if too_long else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
