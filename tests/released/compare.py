"""Holds one description against another. Additions are allowed, unless users would have to give them."""

import math

from tests.released.facts import LIMITS


def breaks(released, now):
    """A sentence for each thing that worked in the release, and would not now."""
    for subject, members in released.items():
        if subject not in now:
            yield f"{subject} is gone"
            continue
        for name in members | now[subject]:
            for fault in _faults(members.get(name), now[subject].get(name)):
                yield f"{subject}: {name} {fault}"


def _faults(old, new):
    if new is None:
        yield "is gone"
        return
    if new.get("required") and not (old or {}).get("required"):
        yield "is newly required"
    if old is None:
        return
    if _lowest(new) > _lowest(old) or _highest(new) < _highest(old):
        yield "has a narrower range"
    if new.get("pattern") not in (None, old.get("pattern")):
        yield "must match another pattern"
    for fact in old:
        if fact not in ("required", *LIMITS) and not (fact in new and _still_holds(fact, old[fact], new[fact])):
            yield f"had {fact} {old[fact]!r}, and has {new.get(fact, 'none')!r}"


def _still_holds(fact, old, new):
    match fact:
        case "types":
            return all(_takes(new, kind) for kind in old)
        case "gives":
            return set(old) <= set(new) and all(map(_is_choice, set(new) - set(old)))
        case "labels":
            return set(old) <= set(new)
    return old == new


def _takes(types, kind):
    return kind in types or (_is_choice(kind) and "str" in types) or (kind == "int" and "float" in types)


def _is_choice(kind):
    return kind.startswith("'")


def _lowest(facts):
    if "gt" in facts:
        return math.nextafter(facts["gt"], math.inf)
    return facts.get("ge", facts.get("min_length", -math.inf))


def _highest(facts):
    if "lt" in facts:
        return math.nextafter(facts["lt"], -math.inf)
    return facts.get("le", facts.get("max_length", math.inf))
