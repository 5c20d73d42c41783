"""Text as people save it: the same records in any spelling, and a named line for what is wrong."""

import random
import re
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost.common.errors import InputError
from qkdpost.common.formats import Layout, open_records, open_stream, origin, summarize
from qkdpost.common.party import Party
from qkdpost.common.records.squash import X0, X1, Z0, Z1
from tests.formats.samples import Trickle, events


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "run.csv"

    def read(data, party=Party.BOB, **layout):
        path.write_bytes(data if isinstance(data, bytes) else data.encode())
        return events(open_records(path, party, Layout(**layout)).chunks())

    return read


spellings = st.fixed_dictionaries(
    {
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
        "newline": st.sampled_from(["\n", "\r\n", "\r"]),
        "delimiter": st.sampled_from([",", ";", "\t", " ", "|"]),
        "case": st.sampled_from([str, str.upper, str.lower]),
        "cell": st.sampled_from(["{}", " {}  ", '"{}"', "{}\N{NO-BREAK SPACE}"]),
        "number": st.sampled_from(["{}", "{}.0", "{:.18e}"]),
        "title": st.sampled_from([[], ["Messung vom März, Labor 2"], ["# saved at 20 °C", "Bench run", ""]]),
        "between": st.sampled_from([[], [""], ["# a comment, with 1,0 in it"]]),
        "final_newline": st.booleans(),
    }
)


def spelled(rows, encoding, newline, delimiter, case, cell, number, title, between, final_newline):
    lines = [
        delimiter.join(cell.format(case(each if isinstance(each, str) else number.format(each))) for each in row)
        for row in rows
    ]
    return (newline.join(title + lines[:2] + between + lines[2:]) + newline * final_newline).encode(encoding)


@given(spellings, st.integers(0, 999), st.integers(7, 300), st.booleans())
def test_a_table_means_the_same_in_any_spelling(read, spelling, seed, block_bytes, extra):
    rng = random.Random(seed)
    rows = [(1000 * index + rng.randrange(1000), *(rng.randrange(2) for _ in range(4))) for index in range(12)]
    header = ("Pulse", "tx_state", "tx_basis", "Bob's_bit", "rxBasis")
    table = [(*header, "note")] + [(*row[:4], "ZX"[row[4]], "fine") for row in rows]
    data = spelled([row[: 5 + extra] for row in table], **spelling)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(origin, "BLOCK_BYTES", block_bytes)
        for party, at in ((Party.ALICE, 1), (Party.BOB, 3)):
            assert read(data, party) == [(row[0], (Z0, X0)[row[at + 1]] << row[at], None) for row in rows]


@given(spellings, st.integers(0, 999), st.sampled_from([6, 40]), st.booleans(), st.integers(7, 300))
def test_four_rows_or_columns_with_no_header(read, spelling, seed, count, turned, block_bytes):
    rng = random.Random(seed)
    pulses = [("RD"[index % 2], rng.randrange(2), "DR"[index % 3 == 0], rng.randrange(2)) for index in range(count)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(origin, "BLOCK_BYTES", block_bytes)
        found = read(spelled(list(zip(*pulses, strict=True)) if turned else pulses, **spelling))
    assert found == [(index, (Z0 if row[2] == "R" else X0) << row[3], None) for index, row in enumerate(pulses)]


@given(spellings, st.integers(0, 999), st.sampled_from(["lines", "row", "string"]))
def test_bits_one_a_line_or_in_a_row_or_unbroken(read, spelling, seed, shape):
    bits = random.Random(seed).choices([0, 1], k=50)
    rows = {"lines": [[bit] for bit in bits], "row": [bits], "string": [["".join(map(str, bits))]]}[shape]
    assert read(spelled(rows, **spelling)) == [(index, bit, None) for index, bit in enumerate(bits)]


@given(st.integers(-(2**63) + 1, 2**63 - 1), st.sampled_from([("ps", 0), ("ns", 3), ("s", 12)]), st.sampled_from("fe"))
def test_times_keep_every_picosecond(read, time_ps, unit, style):
    cell = format(Decimal(time_ps).scaleb(-unit[1]), style)
    assert read(f"Time [{unit[0]}],Channel\n{cell},3\n") == [(time_ps, X0, None)]


@pytest.mark.parametrize(
    ("text", "layout", "masks"),
    [
        ("state\nH\nV\nD\nA\nP\nM", {}, [Z0, Z1, X0, X1, X0, X1]),
        ("state\n-\nH\n+", {}, [X1, Z0, X0]),
        ("alice,bob\nH,V\nD,D", {}, [Z1, X0]),
        ("state\n0\n1\n2\n3", {}, [Z0, Z1, X0, X1]),
        ("0\n1\n2\n3\n" * 4, {}, [Z0, Z1, X0, X1] * 4),
        ("detector\n1\n2\n3\n4\n1+4", {}, [Z0, Z1, X0, X1, Z0 | X1]),
        ("basis,bit\n+,0\nx,1\nR,1\nD,0\nZ,both", {}, [Z0, X1, Z1, X0, Z0 | Z1]),
        ("basis,state\nD,D\nR,H\nX,3\nX,0", {}, [X0, Z0, X1, X0]),
        ("basis;bit\n0,0;1,0\n1,0;0,0", {}, [Z1, X0]),
        ("# basis bit\n0 1\n1 1", {"bases": {"0": "X", "1": "Z"}}, [X1, Z1]),
        (",basis,bit,\n0,X,True,\n1,Z,False,", {}, [X1, Z0]),
        ("H,V,D,A\n1,0,0,0\n0,1,0,1", {}, [Z0, Z1 | X1]),
        ("pol\nH\nV", {"detectors": {"H": "Z1", "v": "z0"}}, [Z1, Z0]),
        ("basis,channel\nX,1\nZ,2", {"detectors": {"1": 0, "2": 1}}, [X0, Z1]),
        ("state\nH\nD\nHD", {"invert_bob": "X"}, [Z0, X1, Z0 | X1]),
        ("Wert,Richtung\n1,X\n0,Z", {"columns": {"bit": "wert", "basis": "Richtung"}}, [X1, Z0]),
        ("1,0,warm,up\n0,1,cold,down", {"columns": {"bit": 1, "basis": 2}}, [Z1, X0]),
        ("0,1\n1,1\n1,0\n0,1", {"format": "rows"}, [X0, Z1]),
        ("RDRDRDRD\n01100110\nRRRRDDDD\n01010101", {}, [Z0, Z1] * 2 + [X0, X1] * 2),
        ("bob_basis" + ",X" * 20 + "\nbob_bit" + ",1" * 20, {}, [X1] * 20),
        ("timestamp,basis,bit\n2024-05-01 12:00:01,X,1", {}, [X1]),
        ("[0, 1, 1]", {}, [0, 1, 1]),
        ("0110 1001 11", {}, [0, 1, 1, 0, 1, 0, 0, 1, 1, 1]),
    ],
)
def test_the_words_of_labs(read, text, layout, masks):
    assert read(text, **layout) == [(index, mask, None) for index, mask in enumerate(masks)]


def test_rows_without_a_click_keep_their_place(read):
    assert read("basis,bit\nX,\nZ,1\nX,NaN\n-,-\nX,-1\nX,0\n") == [(1, Z1, None), (5, X0, None)]
    assert read("pulse\tbasis\tbit\n7\tZ\t1\n" + "8\t\t\n" * 20) == [(7, Z1, None)]


@pytest.mark.parametrize("step", [1, 5, 1000])
def test_two_rows_of_one_pulse_are_a_double_click_wherever_a_block_ends(step):
    stream = Trickle(b"pulse,state\n1e3,H\n1000,A\n1001,V\n1002,D\n1002,A\n", step)
    found = events(open_stream(stream, "pipe", Party.BOB).chunks())
    assert found == [(1000, Z0 | X1, None), (1001, Z1, None), (1002, X0 | X1, None)]


def test_intensities_are_alices_alone(read):
    text = "tx_state,rx_state,mu\nH,H,0.10\nA,,0\nV,V,5e-1\n"
    assert read(text, Party.ALICE, intensities=[0.5, 0.1, 0]) == [(0, Z0, 1), (1, X1, 2), (2, Z1, 0)]
    assert read(text) == [(0, Z0, None), (2, Z1, None)]
    with pytest.raises(InputError, match=r"line 2, column 'mu': found '0.10' which is no known intensity"):
        read(text, Party.ALICE)


def test_qutag_text_counts_channels_from_one_and_has_markers(read):
    text = "".join(f"{10**6 * index},{index % 4 + 1}\n" for index in range(1, 21)) + "99000000,104\n"
    assert read(text) == [(10**6 * index, (Z0, Z1, X0, X1)[index % 4], None) for index in range(1, 21)]


@pytest.mark.parametrize("block_bytes", [11, 50, 10**6])
def test_a_file_with_both_parties_gives_its_sifted_bits_and_errors(tmp_path, monkeypatch, block_bytes):
    monkeypatch.setattr(origin, "BLOCK_BYTES", block_bytes)
    rows = ["HH", "HV", "HD", "A?", "A?", "A?", "AA", "DA"] * 5
    (tmp_path / "both").write_text(
        "pulse,alice_state,bob_state\n" + "".join(f"{i},{a},{b}\n" for i, (a, b) in enumerate(rows))
    )
    summary = summarize(open_records(tmp_path / "both", None))
    assert (summary.sifted_bits, summary.errors, summary.sides["bob"].skipped) == (20, 10, {"rows without a click": 15})


ROUNDED = "time,channel\n" + "".join(f"1.2345{index % 10}E+11,1\n" for index in range(20))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", " is empty"),
        ("\n# nothing\n", " holds no records"),
        ("basis,bit\n", " has a header, and no records"),
        ("basis,bit\nX,0\n\n# c\nZ,2\n", ", line 5, column 'bit': found '2' where a bit"),
        ("basis,bit\nX,0\nY,1\n", ", line 3, column 'basis': found 'Y' where a basis"),
        ("basis,bit\nX,0\n,1\n", ", line 3, column 'basis': found an empty cell"),
        ("basis,bit\nX,0\nZ,0.5\n", ", line 3, column 'bit': found '0.5'"),
        ("basis,bit\nX,0\nZ,1\nX", ", line 4: the row has 1 cell, where the table has 2; the file is cut off"),
        ("basis,bit\nX,0\nZ,1,1\nX,1\n", ", line 3: the row has 3 cells"),
        ('basis,bit\nX,0\nZ,"1\nX,1\n', ", line 3: a quotation mark is not closed"),
        ("basis,bit\nX,0\n#N/A,1\n", ", line 3, column 'basis': found '#N/A'"),
        ("basis,bit\nX,0\nbasis,bit\nX,1\n", ", line 3, column 'bit': found 'bit'"),
        ("basis,state\nZ,D\n", ", line 2, column 'state': found 'D' which is not in the basis of its row"),
        ("state\nH\n-\nD\n", ", line 3: found '-' which is no known state"),
        ("pulse,state\n1.5,H\n", ", line 2, column 'pulse': found '1.5' but a pulse number must be a whole number"),
        ("pulse,state\n-1,H\n", ", line 2, column 'pulse': found '-1' but a pulse number cannot be negative"),
        ("pulse,state\n1e19,H\n", ", line 2, column 'pulse': found '1e19' which is too large"),
        ("time,channel\n5,1\n6,5\n", ", line 3, column 'channel': found '5' which is no known state or channel"),
        ("time,channel\n5,1\n6,nan\n", ", line 3, column 'channel': found 'nan'"),
        ("time,channel\n0.5,1\n", ", line 2, column 'time': found '0.5' but a time must be a whole number of ps"),
        (ROUNDED, ", line 2, column 'time': found '1.23450E+11' and more like it that have lost their last digits"),
        ("bit,bit,basis\n0,1,X\n", ": columns 1 and 2 could each be the bit"),
        ("0,1\n1,1\n0,0\n", ": no header names the 2 columns"),
        (("0,1," * 20 + "1\n") * 4, ": no header names the 4 columns"),
        ("state\n" + "0\n1\n" * 150, ": column 'state' starts with only 0 and 1"),
        ("alice_bit,alice_basis\n0,X\n", " holds Alice's records, by the names of its columns, but was given for Bob"),
        ("alice_bit,alice_basis,bob_bit\n0,X,1\n", " gives the bases of one party only"),
        ("basis,bit\n,-\n" + "X,1\n" * 30, ", line 2: these dashes may be units or a lost pulse"),
        ("inf,1\n" + "".join(f"{10**6 * index},1\n" for index in range(30)), ", line 1, column 1: found 'inf'"),
        ("O\n" + "1\n0\n" * 20, ", line 1: found 'O' where a bit"),
        ("1\n0\n" * 20 + "10\n", ", line 41: found '10' where a bit"),
        ("0110" * 10 + "\n0110o110\n", ", line 2: found 'o' where a bit"),
        (("0110" * 10 + "\n") * 2, " has 2 lines of equal length"),
        ((("R,D," * 10 + "R\n" + "0,1," * 10 + "1\n") * 2)[:-9], ", cell 18: the rows are of unequal length"),
        ("00000000000004a1\n" * 9 + "00000000", ", line 10: not 16 hexadecimal digits; the file is cut off"),
        ("bit\n0\n1\n".encode("utf-16")[:-3], ", line 3: found '\N{REPLACEMENT CHARACTER}' where a bit"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_what_is_wrong_or_ambiguous_is_named_with_its_place(read, text, message):
    with pytest.raises(InputError, match=re.escape("run.csv" + message)):
        read(text)


def test_alice_sends_one_state_a_pulse(read):
    for rows, cause in [("1,HV", "line 2, .* the one state"), ("1,", "an empty cell"), ("1,H\n1,V", "another state")]:
        with pytest.raises(InputError, match=cause):
            read(f"pulse,state\n{rows}\n", Party.ALICE)


def test_an_error_quotes_no_string_of_bits(read):
    with pytest.raises(InputError, match="found a cell of 16 characters") as caught:
        read("bit\n" + "0\n" * 20 + "0110" * 4 + "\n")
    assert "0110" not in str(caught.value)


def test_an_endless_line_is_refused_at_once():
    class Endless:
        given = 0

        def read(self, size):
            start, self.given = self.given, self.given + size
            assert start < 4 * 2**20
            return b"basis,bit\nX,0\n" if not start else b"1" * size

    with pytest.raises(InputError, match="pipe, line 3: the line is longer than"):
        list(open_stream(Endless(), "pipe", Party.BOB).chunks())


def test_rows_may_be_longer_than_any_line_of_a_table(tmp_path):
    (tmp_path / "wide").write_text(
        ("R,    D," * 50_000 + "\n" + "0.0, 1.0," * 50_000 + "\n").replace(",", "       ,") * 2
    )
    summary = summarize(open_records(tmp_path / "wide", None))
    assert (summary.sifted_bits, summary.errors, summary.sides["bob"].detectors["X1"]) == (100_000, 0, 50_000)
