"""Whether key that was made under earlier settings is weaker than the present ones promise."""

from pathlib import Path

from qkdpost.common.files import os_errors
from qkdpost.common.pool import spans
from qkdpost.common.pool.state import SHARE, KeyTerms, Lane, MadeUnder, PoolState
from qkdpost.common.pool.state_folder import LINK

DISCARD_REQUEST = "discard"  # an empty file in the state folder, until both sites have discarded their weaker key

# For these, a stricter setting is known. Of all others a difference is enough: the old value may have been wrong.
LOWER_IS_STRICTER = {"zeta": 1.0, "efficiency_ratio": 1.0, "source_ratio": 1.0}  # each with its value if left out
HIGHER_IS_STRICTER = {"alpha", "excess_dark_probability", "intensity_tolerance", "multi_click_share"}


def weakness(made: KeyTerms, now: KeyTerms) -> str:
    """The settings by which key of the terms `made` falls short, in words; empty if it does not."""
    return ", ".join(
        f"{name} = {_shown(made[name])} (now {_shown(now[name])})"
        for name in made
        if name in now and _is_weaker(name, made[name], now[name])
    )


def weaker(state: PoolState, now: KeyTerms) -> list[MadeUnder]:
    return [each for each in state.made_under if weakness(each.terms, now)]


def weaker_spans(state: PoolState, now: KeyTerms) -> dict[Lane, spans.Spans]:
    """Of the bits that no site has used yet, as far as this one knows."""
    made = weaker(state, now)
    found = {lane: spans.merged(span for each in made for span in each.spans.get(lane, [])) for lane in Lane}
    return {
        lane: [part for unused in state.unused(lane) for part in spans.clipped(found[lane], *unused)] for lane in Lane
    }


def largest_zeta(state: PoolState) -> float:
    """Among the terms of the key that waits for clients."""
    zetas = [
        _number(each.terms.get("zeta"), 0)
        for each in state.made_under
        for lane in SHARE.values()
        if any(spans.clipped(each.spans.get(lane, []), *unused) for unused in state.unused(lane))
    ]
    return max(zetas, default=0)


def request_discard(state_dir: Path) -> Path:
    with os_errors(f"cannot use the key pool in {state_dir}"):
        (state_dir / LINK).stat()
        (state_dir / DISCARD_REQUEST).touch(mode=0o600)
    return state_dir / DISCARD_REQUEST


def _is_weaker(name: str, made: object, now: object) -> bool:
    if name in LOWER_IS_STRICTER:
        return _number(made, LOWER_IS_STRICTER[name]) > _number(now, LOWER_IS_STRICTER[name])
    if name in HIGHER_IS_STRICTER:
        return _number(made, 0) < _number(now, 0)
    return made != now and (name, made) != ("bound", "strict")


def _number(value: object, left_out: float) -> float:
    return value if isinstance(value, int | float) else left_out


def _shown(value: object) -> str:
    return "nothing" if value in (None, []) else f"{value:.3g}" if isinstance(value, float) else str(value)
