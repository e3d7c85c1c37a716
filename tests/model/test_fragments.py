from contextlib import nullcontext

import numpy as np
import pytest

import gpuexc
from gpuexc import GpuexcWarning, InputError
from gpuexc.model.elements import COVALENT_RADII, SYMBOLS, atomic_number, molecules
from gpuexc.model.units import parse_size
from gpuexc.readers.fragments import read_fragments
from tests.support.calculations import random_frame


def resolve(spec):
    frame = random_frame(0)
    return read_fragments(spec).resolve(frame.numbers, frame.positions)


@pytest.mark.parametrize(
    "spec",
    ["1-3;4-6", " 1 - 3 ; 4,5 6; ", "1\u20133;4-6", "[[1,2,3],[4,5,6]]", "[ [3,2,1,], [4,5,6], ]", "Molecules",
     [[1, 2, 3], range(4, 7)], ["1-3", "4-6"], np.arange(1, 7).reshape(2, 3)],
)  # fmt: skip
def test_spellings(spec):
    assert resolve(spec) == resolve("molecules")
    assert resolve(spec).of_atom == (0, 0, 0, 1, 1, 1)


def test_names():
    assert resolve("donor=4-6;acceptor=1-3") == resolve({"donor": [4, 5, 6], "acceptor": "1-3"})
    assert resolve("donor=4-6;1-3").names == ("donor", "2")
    assert resolve("atoms").names == ("O1", "H2", "H3", "O4", "H5", "H6")


def test_atoms_left_out_form_a_last_fragment():
    with pytest.warns(GpuexcWarning, match="atoms 1,4-6 are in no fragment"):
        fragments = resolve("2;3")
    assert (fragments.names, fragments.of_atom) == (("1", "2", "rest"), (2, 0, 1, 2, 2, 2))


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("1-3;4-7", "atom 7"),
        ("1-4;4-6", "atom 4 is listed twice"),
        ("1-999999999999", "atom 7"),
        ("0-3", "count from 1"),
        ("3-1", "backwards"),
        ("a=1;a=2", "two fragments"),
        ("a=", "no atoms"),
        ("1;x", "'x' is not"),
        ("", "no fragments"),
        ("[[1.5]]", "not a list of atom"),
        ("[1,2]", "not a list of atom"),
        ("[" * 100000, "not a list of lists"),
        ("[__import__('os')]", "not a list of lists"),
        ("absent.txt", "no such file"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_fragments(spec, message):
    with pytest.raises(InputError, match=message):
        resolve(spec)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "é = 1-3\r\nb = 4 5 6\r\n",
        "# two\n\né: 1,2,3 # first\nb:\t4-6",
        "é=1-3;b=4-6\n",
        '"é",1,2,3,,\n"b",4-6,,,,\n,,,\n',
    ],
)
def test_fragment_files(tmp_path, text, encoding):
    (tmp_path / "parts").write_bytes(text.encode(encoding))
    with pytest.warns(GpuexcWarning, match="not UTF-8") if encoding == "cp1252" else nullcontext():
        assert resolve(str(tmp_path / "parts")) == resolve("é=1-3;b=4-6")


def test_theodore_input_as_fragment_file(tmp_path):
    (tmp_path / "dens_ana.in").write_text("rtype='orca'\nat_lists=[[1, 2, 3],\n [4, 5, 6]]\nprop_list=['Om']\n")
    assert resolve(tmp_path / "dens_ana.in") == resolve("1-3;4-6")


def test_bad_fragment_files(tmp_path):
    (tmp_path / "a.txt").write_text("1-3\n4-x\n")
    with pytest.raises(InputError, match=r"a\.txt, line 2"):
        resolve(tmp_path / "a.txt")
    gpuexc.write_stack(tmp_path / "b.h5", [random_frame(0)])
    with pytest.raises(InputError, match="it is a gpuexc stack"):
        resolve(tmp_path / "b.h5")


def test_elements():
    assert [SYMBOLS.index(s) for s in ("C", "Fe", "I", "Ir", "U", "Og")] == [6, 26, 53, 77, 92, 118]
    assert [atomic_number(label) for label in ("cl", "C12", "8")] == [17, 6, 8]
    assert list(COVALENT_RADII[[1, 6, 17, 53, 77, 96]]) == [0.31, 0.76, 1.02, 1.39, 1.41, 1.69]
    interleaved = np.array([[0, 0, 0], [5, 0, 0], [0, 0, 1.2], [5, 0, 1.2]])
    assert list(molecules(np.array([6, 6, 8, 8]), interleaved + 1e6)) == [0, 1, 0, 1]


def test_memory_sizes():
    assert [parse_size(s) for s in ("2GB", "1.5 gib", "500m", 4096)] == [2e9, 1.5 * 2**30, 5e8, 4096]
    for bad in ("", "-1GB", "0", "lots", "nan"):
        with pytest.raises(InputError):
            parse_size(bad)
