def keys_into(
    times_ps: memoryview,
    masks: memoryview,
    noise: bytes,
    delays_ps: memoryview,
    dithers_ps: memoryview,
    keys: memoryview,
    /,
) -> None: ...
def events_into(keys: memoryview, merge_ps: int, guard_ps: int, masks: memoryview, /) -> int: ...
