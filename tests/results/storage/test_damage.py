"""Files that are not what they should be."""

import io
import json
import pickle
import zipfile
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib import format as npy

import psomh

GOOD = (Path(__file__).parent / "format-1.psomh").read_bytes()
with zipfile.ZipFile(io.BytesIO(GOOD)) as good:
    MEMBERS = {name: good.read(name) for name in good.namelist()}
DOCUMENT = json.loads(MEMBERS["fit.json"])
COEF = DOCUMENT["draws"]["coef"]["$array"]


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("damage") / "fit"

    def from_bytes(content):
        path.write_bytes(content)
        return psomh.load(path)

    return from_bytes


def rewritten(changes, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", compression) as archive:
        for name, content in (MEMBERS | changes).items():
            archive.writestr(name, content)
    return file.getvalue()


def edited(keys, value):
    document = json.loads(MEMBERS["fit.json"])
    reduce(getitem, keys[:-1], document)[keys[-1]] = value
    return rewritten({"fit.json": json.dumps(document)})


def saved(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.mark.parametrize("content", [b"", b"y,x\n1,2\n", pickle.dumps({}), saved(np.ones(3))])
def test_foreign_files(load, content):
    with pytest.raises(ValueError, match="not a fit saved by psomh"):
        load(content)


def test_a_newer_format(load):
    with pytest.raises(ValueError, match="format 3, from psomh 9.0.*upgrade"):
        load(rewritten({"psomh.json": '{"format": 3, "version": "9.0"}', "fit.json": "?"}))


@given(st.integers(40, len(GOOD) - 1))
def test_any_truncation(load, size):
    with pytest.raises(ValueError, match="truncated"):
        load(GOOD[:size])


@settings(max_examples=150)
@given(st.integers(0, len(GOOD) - 1), st.integers(0, 7))
def test_a_flipped_bit_is_noticed_or_harmless(load, place, bit):
    content = bytearray(GOOD)
    content[place] ^= 1 << bit
    try:
        fit = load(content)
    except ValueError as error:
        assert "damaged" in str(error) or "not a fit" in str(error)
    else:
        np.testing.assert_equal(fit.draws, load(GOOD).draws)


def claimed(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    npy.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue()


CODES = DOCUMENT["model"]["terms"]["clinic"]["codes"]["$array"]
ABSURD = {
    "compressed": rewritten({}, zipfile.ZIP_DEFLATED),
    "wrong size": rewritten({COEF: claimed((10**6, 10**6))}),
    "type object": rewritten({COEF: saved(np.array([len], object))}),
    "draws of": rewritten({COEF: saved(np.ones((2, 25, 1)))}),
    "recursion": rewritten({"fit.json": "[" * 100_000}),
    "codes must": rewritten({CODES: saved(np.full(len(np.load(io.BytesIO(MEMBERS[CODES]))), 99))}),
    "lacks 'arrays": edited(["stats", "again"], {"$array": COEF}),
    "priors do not match the coef": edited(["model", "priors", "coef"], []),
    "priors do not match the term": edited(["model", "priors", "terms", "clinic", "scales"], []),
    "lacks 'eval'": edited(["model", "priors", "coef", 0, "distribution"], "eval"),
    "not allowed": edited(["model", "design", "text"], "y ~ open(x)"),
    "formula does not match": edited(["model", "design", "groups", "clinic"], ["a"]),
}


@pytest.mark.parametrize("cause", ABSURD)
def test_absurd_content(load, cause):
    with pytest.raises(ValueError, match=f"damaged: .*{cause}"):
        load(ABSURD[cause])


def test_bad_paths(tmp_path):
    with pytest.raises(TypeError, match="path must be"):
        psomh.load(0)
    with pytest.raises(FileNotFoundError):
        psomh.load(tmp_path / "absent")
