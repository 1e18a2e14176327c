"""Values as NumPy writes them. Tables are tested beside their parser."""

import json
import pickle
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
from conftest import BINARY

import aircomp

VALUES = np.random.default_rng(2).integers(0, 100, (3, 4)).astype(float)


def sent(start, arguments, words=""):
    start(f"transmit --range 0,100 --seed 1 --output x --force --values {arguments}").finish(0, words)
    return np.fromfile("x.sigmf-data", np.complex64).tolist()


def expected(rows):
    return aircomp.transmit(rows, range=(0, 100), seed=1).tolist()


def test_every_type_and_order(start):
    for code in np.typecodes["AllInteger"] + np.typecodes["Float"]:
        np.save("v.npy", np.asfortranarray(VALUES.astype(code)))
        assert sent(start, "v.npy") == expected(VALUES), code


def test_appended_arrays_are_all_read(start):
    for arrays in (VALUES, [VALUES[:2], VALUES[2:]]):
        with open("v.npy", "wb") as file:
            for array in arrays:
                np.save(file, array)
            file.write(b"odd")
        assert sent(start, "v.npy", "3 bytes are left over") == expected(VALUES)


def test_a_vector_is_one_round_when_the_dimension_says_so(start):
    np.save("v.npy", VALUES[0])
    np.savetxt("v.txt", VALUES[0])
    for name in ("v.npy", "v.txt"):
        assert sent(start, f"{name} --dimension 4") == expected(VALUES[:1])
        assert sent(start, name) == expected(VALUES[0][:, None])


def test_archives_of_one_array_or_of_a_models_layers(start):
    np.savez_compressed("one.npz", update=VALUES, epoch=3)
    assert sent(start, "one.npz", "only update") == expected(VALUES)
    np.savez("layers.npz", weight=VALUES[:2].T, bias=VALUES[2])
    start("transmit --output x --force --values layers.npz").finish(1, "--dimension 12")
    assert sent(start, "layers.npz --dimension 12") == expected([np.r_[VALUES[:2].T.ravel(), VALUES[2]]])
    assert sent(start, "layers.npz --array weight --columns 2") == expected(VALUES[1][:, None])
    header = json.dumps({"__metadata__": {}, "v": {"dtype": "BF16", "shape": [3, 4], "data_offsets": [0, 24]}}).encode()
    Path("v.bin").write_bytes(
        struct.pack("<Q", len(header)) + header + VALUES.astype("<f4").view("<u2")[:, 1::2].tobytes()
    )
    assert sent(start, "v.bin") == expected(VALUES)


def test_an_empty_row_can_sit_its_round_out(start):
    Path("v.csv").write_text("a,b\n1,2\n,\n5,6\n")
    assert sent(start, "v.csv", "row 3 is empty") == expected([[1, 2], [5, 6]])
    assert sent(start, "v.csv --empty-rows sit-out") == expected([[1, 2], None, [5, 6]])
    run = start("simulate --values v.csv v.csv --empty-rows sit-out --range 0,9 --seed 1 --json").finish()
    assert [own[1] for own in run.results] == ["ok", "lost", "ok"]


def test_the_line_that_converts_a_pickle_works(start):
    Path("v.pkl").write_bytes(pickle.dumps(VALUES))
    line = start("transmit --output x --values v.pkl").finish(1, "pickle").stderr.split("Python: ")[1]
    subprocess.run(["python", "-c", line], check=True)
    assert sent(start, "values.npy") == expected(VALUES)


@pytest.mark.parametrize("mark", [",", " "])
def test_a_row_as_long_as_a_file_may_be_is_refused_in_little_memory(start, mark):
    Path("v.csv").write_text(f"1{mark}" * (32 << 20))
    line = f"ulimit -d 600000; exec {BINARY} transmit --output x --values v.csv"
    assert (
        "row 1: a row is over the limit"
        in subprocess.run(line, shell=True, capture_output=True, text=True, check=False).stderr
    )
