"""Which column of a table holds what: from the layout, from the header, or from the cells."""

import re
from collections.abc import Collection, Sequence
from functools import lru_cache
from itertools import pairwise

from qkdpost.common.errors import InputError, printable
from qkdpost.common.formats import vocabulary
from qkdpost.common.formats.cells import NUMBER
from qkdpost.common.site.layout import Layout

Roles = dict[str, int]  # from a `Role` to a column's index
DETECTOR_ROLES = ("z0", "z1", "x0", "x1")
TIME_UNITS = {"ps": 0, "ns": 3, "us": 6, "ms": 9, "s": 12}  # the power of ten that makes each picoseconds
MAX_NAME = 40
MIN_TAG_GAP_PS = 10_000  # on average; growing numbers that lie closer are taken for pulse numbers
HOW_TO_MAP = "name the columns in the layout, as with --map basis=1,bit=2 or --map alice_bit=1,bob_bit=2"

_IN_BASIS = "(?:in|is){0}(?:basis)?|{0}basis|basis(?:is)?{0}"  # a column that says yes or no
PARTIES = {"alice": "alices?|tx|a|sender|sent|transmitter", "bob": "bobs?|rx|b|receiver|received|measured"}
ANY_PARTY = "|".join(PARTIES.values())
# Where two columns could have a role, the earlier line wins.
_NAMES = [
    ("bit", "(?:key|raw|sifted)?bits?(?:value)?"),
    ("basis", "(?:measurement)?bas[ei]s?(?:choice)?"),
    ("state", "states?|pol|polari[sz]ations?"),
    ("state", "det|detectors?(?:id|number)?"),
    ("state", "ch|chan|channels?(?:id|number)?"),
    ("bit", "(?:raw|sifted)?key|results?|outcomes?|measurements?|values?|"),
    ("pulse", "(?:pulse|slot)s?(?:number|num|nr|no|index|idx|id)?"),
    ("pulse", "index|idx"),
    ("time", "(?:time|times|timestamps?|timetags?|t)(?:in)?(?:[pnum]?s)?"),
    ("intensity", "intensity|intensities|decoy(?:level|state)?|intensitylevel|mu"),
    ("basis", _IN_BASIS.format("[xz]")),
    *((role, f"{role}|{letters}") for role, letters in zip(DETECTOR_ROLES, ["h", "v", "d|p", "a|m"], strict=True)),
]
_STATE_RANK, _CHANNEL_RANK, _VAGUE_RANK, _INDEX_RANK = 2, 4, 5, 7  # lines of that list


def squeezed(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold().replace("μ", "u"))


@lru_cache(1024)
def role_and_rank(name: str) -> tuple[str, int] | None:
    """The role that a header names, and the line of _NAMES that says so."""
    name = squeezed(name)
    if not 0 < len(name) <= MAX_NAME or name.isdigit():
        return None
    for rank, (role, pattern) in enumerate(_NAMES):
        if re.fullmatch(pattern, name):
            return role, rank
    for rank, (role, pattern) in enumerate(_NAMES):
        for party, who in PARTIES.items():
            if len(name) > 1 and re.fullmatch(f"(?:{who})(?:{pattern})|(?:{pattern})(?:{who})", name):
                return (f"{party}_{role}" if role in ("bit", "basis", "state") else role), rank
    return None


def is_channel(name: str) -> bool:
    meaning = role_and_rank(name)
    return meaning is not None and meaning[1] == _CHANNEL_RANK


def says_in_z(name: str) -> bool:
    return bool(re.fullmatch(f"(?:{ANY_PARTY})?(?:{_IN_BASIS.format('z')})(?:{ANY_PARTY})?", squeezed(name)))


def time_unit(name: str) -> str | None:
    found = re.search(r"(?:[\W_]|time|stamp|tag)([pnum]?s)\W*$", name.casefold().replace("μ", "u"))
    plural = re.search(r"(?:time|stamp|tag)s\W*$", name.casefold())
    return found[1] if found and not plural else None


def is_header(names: Sequence[str], layout: Layout, lenient: bool = False) -> bool:
    """It must name the records' values. `lenient` accepts any role, so that the lack of those can be reported."""
    own = {squeezed(column) for column in layout.columns.values() if isinstance(column, str)}
    found = [meaning[0].rpartition("_")[2] for name in names if (meaning := role_and_rank(name))]
    needed = {"bit", "state", "basis", "pulse", "time"} if lenient else {"bit", "state"}
    four_detectors = all(found.count(role) == 1 for role in DETECTOR_ROLES)
    return four_detectors or bool(own & set(map(squeezed, names)) or set(found) & needed)


def assign_roles(
    names: Sequence[str], samples: Sequence[Sequence[str]], layout: Layout, where: str, excluded: Collection[int] = ()
) -> Roles:
    """`names` is empty if there is no header. `samples` has the first labels of each column."""
    given: Roles = {role: column_index(column, names, len(samples), where) for role, column in layout.columns.items()}
    if len(set(given.values())) < len(given):
        raise InputError(f"{where}: the layout gives two roles to one column")
    free = [index for index in range(len(samples)) if index not in excluded and index not in given.values()]
    if not (given or free) or set(given.values()) & set(excluded):
        raise InputError(f"{where}: the layout's ignore or keep names a column that the records need")
    if not names:
        return given or {role: free[at] for role, at in _guessed([samples[i] for i in free], layout, where).items()}
    candidates: dict[str, list[tuple[int, int]]] = {}
    for index in free:
        meaning, words = role_and_rank(names[index]), set(samples[index])
        if not meaning and len(words) > 1 and words <= vocabulary.INTENSITY_WORDS.keys():
            meaning = "intensity", len(_NAMES)  # these words name intensities under any header
        if meaning:
            role, rank = meaning
            if rank == _VAGUE_RANK and words & {"h", "v"}:
                role = role.replace("bit", "state")
            if role not in given:
                candidates.setdefault(role, []).append((rank, index))
    ranks = {role: min(found)[0] for role, found in candidates.items()} | dict.fromkeys(given, -1)
    roles = {role: min(found)[1] for role, found in candidates.items()} | given
    for role in _superfluous(ranks, "time" in roles and time_unit(names[roles["time"]]) in ("ps", "ns")):
        roles.pop(role, None)
    for role in roles.keys() - given.keys():
        if len(ties := [str(index + 1) for rank, index in candidates[role] if rank == ranks[role]]) > 1:
            raise InputError(f"{where}: columns {' and '.join(ties)} could each be the {role}; {HOW_TO_MAP}")
    return roles


def _superfluous(ranks: dict[str, int], fine_time: bool) -> list[str]:
    """Labs save more than is needed. The rank of a role from the layout is -1."""
    unneeded = []
    if not ranks.keys() >= set(DETECTOR_ROLES):
        unneeded += [role for role in DETECTOR_ROLES if ranks.get(role, 0) >= 0]
    for prefix in ("", "alice_", "bob_"):
        bit, basis, state = (prefix + role for role in ("bit", "basis", "state"))
        if bit in ranks and state in ranks:
            plain_bit = ranks[bit] < _VAGUE_RANK and (basis in ranks or ranks[state] == _CHANNEL_RANK)
            unneeded.append(state if ranks[bit] < 0 or (plain_bit and ranks[state] >= 0) else bit)
    if any(role.endswith(("_bit", "_state")) for role in ranks):
        unneeded += ["bit", "state"]
    if "time" not in ranks:
        return unneeded
    kept = {role: rank for role, rank in ranks.items() if role not in unneeded}
    values = {role.rpartition("_")[2]: rank for role, rank in kept.items() if role.endswith(("bit", "state", "basis"))}
    one_party = len({role.split("_")[0] for role in kept if "_" in role}) < 2
    numbered = "intensity" in kept or kept.get("pulse", _INDEX_RANK) != _INDEX_RANK
    # A log's wall-clock time is not a time tag. Tags stand beside a detector's number, or have a fine unit.
    beside_detector = values.keys() == {"state"} and values["state"] != _STATE_RANK
    if ranks["time"] >= 0 and (
        numbered or not one_party or not (beside_detector or (fine_time and values.keys() != {"bit"}))
    ):
        return [*unneeded, "time"]
    return [*unneeded, "pulse"]


def column_index(column: str | int, names: Sequence[str], width: int, where: str) -> int:
    if isinstance(column, int):
        if column > width:
            raise InputError(f"{where}: the layout names column {column}, but there are only {width}")
        return column - 1
    found = [index for index, name in enumerate(names) if squeezed(name) == squeezed(column)]
    if len(found) != 1:
        there = f"the columns are {printable(', '.join(names))}" if names else "there is no header with that name"
        raise InputError(f"{where}: the layout's column '{column}' is there {len(found)} times; {there}")
    return found[0]


def _guessed(samples: Sequence[Sequence[str]], layout: Layout, where: str) -> Roles:
    """Without a header, only letters and growing numbers tell one column from another."""
    kinds = [_kind(sample, layout) for sample in samples]
    if kinds in (["?"], ["small"], ["count"]):
        kinds = ["bit"]  # so that the first cell that is no bit is named
    if layout.format == "rows" and kinds == ["bit"] * 4:
        kinds = ["basis", "bit"] * 2
    if len(kinds) == 2 and set(kinds) in ({"count", "bit"}, {"count", "small"}, {"count", "state"}):
        counts = numbers_in(samples[kinds.index("count")])
        numbered = numbers_in(samples[1 - kinds.index("count")])
        if (counts[-1] - counts[0]) / len(counts) > MIN_TAG_GAP_PS and numbered:
            return {"time": kinds.index("count"), "state": 1 - kinds.index("count")}
    roles = {}
    if kinds[0] == "count":
        roles["pulse"] = 0
    rest = kinds[len(roles) :]
    if rest in (["state"], ["basis", "bit"], ["bit", "basis"]) or kinds == ["bit"]:
        return roles | {kind: index for index, kind in enumerate(rest, len(roles))}
    if rest in (["state"] * 2, ["basis", "bit"] * 2, ["bit", "basis"] * 2):
        owners = ["alice"] * (len(rest) // 2) + ["bob"] * (len(rest) // 2)
        return roles | {f"{owners[index]}_{kind}": index + len(roles) for index, kind in enumerate(rest)}
    raise InputError(
        f"{where}: no header names the {len(kinds)} columns, and their cells do not say which is which; {HOW_TO_MAP}"
    )


def numbers_in(sample: Sequence[str]) -> list[float]:
    return [float(word) for word in sample if NUMBER.fullmatch(word)]


def _kind(sample: Sequence[str], layout: Layout) -> str:
    """By most of the cells, so that a damaged one is reported with its line."""
    words = [word for word in sample if word not in vocabulary.NOTHING]

    def mostly(count: int) -> bool:
        return count > 0.9 * len(words)

    if mostly(sum(word in ("0", "1") for word in words)):
        return "bit"
    if mostly(sum(word in ("0", "1", "2", "3") for word in words)) and {"0", "2", "3"} <= set(words[8:]):
        return "state"
    letters = {word for word in vocabulary.bases(layout) if not NUMBER.fullmatch(word)}
    states = {*vocabulary.STATES, *vocabulary.SIGNS}
    as_basis, as_state = (sum(word in meanings for word in words) for meanings in (letters, states))
    if mostly(max(as_basis, as_state)) and as_basis != as_state:
        return "basis" if as_basis > as_state else "state"
    numbers = numbers_in(words)
    if not mostly(len(numbers)):
        return "?"
    growing = sum(later >= earlier for earlier, later in pairwise(numbers)) + 1
    return "count" if mostly(growing) and 2 * len(set(numbers)) > len(numbers) else "small"
