def split(text: bytes, delimiter: bytes, width: int, spans: memoryview, lines: memoryview) -> tuple[int, int, int, int]:
    """The rows done; why it stopped; the line at which it did, from 0; and that line's number of cells."""

def number_words(text: bytes, spans: memoryview, codes: memoryview) -> tuple[int, bytes]:
    """Equal cells get equal codes. Gives the rows done, short of all after 256 words, and each word's span."""

def parse_numbers(text: bytes, spans: memoryview, shift: int, values: memoryview, outcomes: memoryview) -> None: ...
