import json

import pytest

import qkdpost
from qkdpost import Imperfections

# Vectors 4 and 6 of vectors/imperfections.json, which were worked out apart from this code.
LASER = {"mu": [0.5, 0.15, 0.0], "p": [0.7, 0.2, 0.1], "leak_ec": 853678, "eps_sec": 1e-10, "eps_cor": 1e-15}
LASER |= {"n_x": [8487553, 729534, 540], "m_x": [86728, 7825, 270], "n_z": [105158, 9113, 60], "m_z": [1257, 150, 30]}
CLICKS = {"detections": 11385119, "multi_clicks": 7539, "pulses": 3 * 10**9, "cross_x": 4382, "cross_z": 487}
DECLARED = {"r": 0.95, "dark": 1.5e-6, "x_share": 0.9, "alice_p_x": 0.9}
DECLARED |= {"mu_low": [0.49, 0.147, 0.0], "mu_high": [0.51, 0.153, 0.0001]}
PASSIVE = LASER | CLICKS | DECLARED
PAIRS = {"n_x": 250000, "n_z": 250000, "m_x": 6250, "m_z": 6250, "kept": "xz", "leak_ec": 94000, "eps_sec": 1e-10}
PAIRS |= {"detections": 10**6, "multi_clicks": 200, "r": 0.9025, "detectors": 4}

FROM_FILE = "key-length --counts counts.json"
SIFTED = "key-length --n-x 25e4 --n-z 25e4 --errors-x 6250 --errors-z 6250 --leaked-bits 94000"


def _without(figures, name):
    return {key: value for key, value in figures.items() if key != name}


def test_each_vector_whole_or_its_inputs(run, lab_data):
    vectors = json.loads((lab_data.parent / "vectors" / "imperfections.json").read_text())
    for vector in vectors:
        whole, inputs = (run(f"{FROM_FILE} --json", each)[1] for each in (vector, vector["inputs"]))
        assert whole == inputs
        assert whole["key_bits"] == pytest.approx(vector["expected"]["key_bits"], rel=1e-3)


def test_options_a_file_and_python_agree(run):
    length = run(f"{FROM_FILE} --json", PAIRS)[1]
    assert length["key_bits"] == pytest.approx(256_265, rel=1e-3) and length["zeta"] <= 1e-10
    assert run(f"{SIFTED} --efficiency-ratio 0.9025 --detections 1e6 --multi-clicks 200 --json")[1] == length
    assert run(f"{FROM_FILE} --efficiency-ratio 0.9025 --json", _without(PAIRS, "r"))[1] == length
    assert run(f"{FROM_FILE} --json", PAIRS | {"kept": " XZ", "detectors": "4"})[1] == length
    more = {"imperfections": Imperfections(efficiency_ratio=0.9025), "detections": 10**6, "multi_clicks": 200}
    assert qkdpost.key_length(250_000, 250_000, 6250, 6250, leaked_bits=94_000, **more).key_bits == length["key_bits"]


def test_a_hash_in_the_clear_and_a_disclosed_basis_cost_key(run):
    whole, hashed, only_z = (
        run(f"{FROM_FILE} --json", PAIRS | change)[1] for change in ({}, {"eps_cor": 1e-15}, {"kept": "z"})
    )
    assert whole["key_bits"] - hashed["key_bits"] == 51
    assert only_z["phase_error_rate_x"] is None and only_z["key_bits"] < whole["key_bits"] / 2


def test_a_key_in_z_is_the_mirror_of_one_in_x(run):
    mirror = {
        name: PASSIVE[name.translate(str.maketrans("xz", "zx"))]
        for name in PASSIVE
        if name[-2:] in ("_x", "_z") and name != "alice_p_x"
    }
    mirror = PASSIVE | mirror | {"x_share": 0.1, "alice_p_x": 0.1}
    in_x, in_z = run(f"{FROM_FILE} --json", PASSIVE)[1], run(f"{FROM_FILE} --key-basis z --json", mirror)[1]
    assert in_x["key_bits"] == in_z["key_bits"] == 1_839_006
    assert (in_x["s_x1"], in_x["v_z1"], in_x["ideal_bits_x"]) == (in_z["s_z1"], in_z["v_x1"], in_z["ideal_bits_z"])
    assert run(f"{FROM_FILE} --json", mirror | {"kept": "z"})[1] == in_z


@pytest.mark.parametrize("counts", [PAIRS, PASSIVE])
def test_imperfections_that_leave_no_key_are_named_as_the_cause(run, counts):
    status, _, err = run(FROM_FILE, counts | {"r": 0.1})
    assert status == 1 and "the imperfections cost all" in err


def test_zeta_is_the_whole_trace_distance():
    assert 0.99e-10 < qkdpost.key_length(10**6, 10**5, 40_000, 4000).zeta <= 1e-10
    assert qkdpost.decoy_key_length(**LASER).zeta == 1e-10 + 1e-15


def test_a_key_that_cannot_pay_for_its_error_correction_says_so_first(run):
    line = "key-length --n-x 1e6 --n-z 1e6 --errors-x 15e4 --errors-z 15e4"
    status, out, _ = run(line)
    assert status == 0 and out.startswith("No key is gained")
    status, length, err = run(f"{line} --json")
    assert status == 0 and "No key is gained" in err
    assert [length[name] for name in ("key_bits", "least_correction_bits", "most_net_bits")] == [756_560, 1_219_681, 0]


def test_parities_in_the_clear_are_not_paid_twice(run):
    line = "key-length --n-x 1e6 --n-z 1e5 --errors-x 4e4 --errors-z 4000 --json"
    found = [run(f"{line} --leaked-bits {bits}") for bits in (0, 1000, 300_000)]
    assert [(length["most_net_bits"], err) for _, length, err in found] == [(535_560, ""), (535_560, ""), (502_082, "")]


@pytest.mark.parametrize(
    ("line", "counts", "named"),
    [
        *((FROM_FILE, _without(PASSIVE, name), f"needs {name} (") for name in CLICKS),
        *((FROM_FILE, _without(PAIRS, name), f"{name}: ") for name in ("kept", "leak_ec", "eps_sec", "m_z")),
        (FROM_FILE, _without(PASSIVE, "x_share"), "give its x_share"),
        (FROM_FILE, _without(PASSIVE, "mu_high"), "mu_low and mu_high go together"),
        (FROM_FILE, PASSIVE | {"efficiency": 0.9}, "'efficiency' is unknown"),
        (FROM_FILE, PASSIVE | {"r": None}, "r has no value"),
        (FROM_FILE, PASSIVE | {"r": 95}, "r: it should be less than"),
        (FROM_FILE, PASSIVE | {"kept": "xz"}, "kept: "),
        (FROM_FILE, PASSIVE | {"detections": 10**6}, "bits sifted from them"),
        (FROM_FILE, PASSIVE | {"pulses": 10**6}, "pulses is 1,000,000"),
        (FROM_FILE, PASSIVE | {"multi_clicks": 100}, "includes the 4,869"),
        (FROM_FILE, PAIRS | {"multi_clicks": 10**7}, "more than the 1,000,000 detections"),
        (FROM_FILE, PAIRS | {"intensity_tolerance": 0.02}, "belong to a laser"),
        (FROM_FILE, PAIRS | {"eps_cor": 0}, "eps_cor"),
        (FROM_FILE, {"inputs": LASER, "r": 0.9}, "r stands beside inputs"),
        (FROM_FILE, [PAIRS, PAIRS], "one JSON object"),
        (FROM_FILE, '{"r": 0.9, "r": 1}', "'r' is given twice"),
        (f"{FROM_FILE} --efficiency-ratio 1", PAIRS, "it gives r; leave out --efficiency-ratio"),
        (f"{FROM_FILE} --bound published", PASSIVE, "for ideal hardware"),
        (f"{SIFTED} --source-ratio 0.9 --detections 1e6", None, "needs --multi-clicks"),
    ],
)
def test_nothing_is_guessed(run, line, counts, named):
    status, _, err = run(line, counts)
    assert status == 2 and named in err
