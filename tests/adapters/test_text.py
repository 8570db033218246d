"""The two text formats, as people really save them."""

import codecs

import pytest
import qutip as qt

from pmrqmc_adapters import local, read_hamiltonian

pytestmark = pytest.mark.quick

X, Y, Z, ONE = qt.sigmax(), qt.sigmay(), qt.sigmaz(), qt.qeye(2)
HALF = "-1.5 1 Z 2 Z\n0.025 2 X\n2 3 Y 1 X 2 Z\n"
HIGH = "-1.5 1 Z 2 3 2 Z 1 4\n0.025 2 X 1 4\n"
MATRICES = {
    HALF: -1.5 * (Z & Z & ONE) + 0.025 * (ONE & X & ONE) + 2 * (X & Z & Y),
    HIGH: -1.5 * (qt.jmat(1, "z") ** 2 & qt.jmat(1.5, "z"))
    + 0.025 * (qt.qeye(3) & qt.jmat(1.5, "x")),
}
WAYS = {
    "plain": str.encode,
    "utf-8 mark": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big": lambda t: codecs.BOM_UTF16_BE + t.encode("utf-16-be"),
    "utf-16 unmarked": lambda t: t.encode("utf-16-le"),
    "utf-16 big unmarked": lambda t: t.replace("-", "\u2212").encode("utf-16-be"),
    "utf-32": lambda t: t.encode("utf-32"),
    "code page": lambda t: ("# modèle\n" + t).encode("cp1252"),
    "crlf": lambda t: t.replace("\n", "\r\n").encode(),
    "cr": lambda t: t.replace("\n", "\r").encode(),
    "tabs": lambda t: t.replace(" ", "\t").replace("\n", "\t\t\n ").encode(),
    "no-break spaces": lambda t: t.replace(" ", "\xa0").encode(),
    "lower case": lambda t: t.lower().encode(),
    "comments": lambda t: ("# a\n\n% b\n! c\n// d\n" + t.replace("\n", " # 1 X\n\n")).encode(),
    "no last newline": lambda t: t.strip().encode(),
    "joined files": lambda t: b"".join(line.encode("utf-8-sig") for line in t.splitlines(True)),
    "unicode minus": lambda t: t.replace("0.025", "2.5e-2").replace("-", "\u2212").encode(),
    "fortran": lambda t: t.replace("0.025", "+.25D-01").replace("-1.5", "-1.5d0").encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **keywords):
        path = tmp_path / "H.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_hamiltonian(path, **keywords)

    return read


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("text", MATRICES, ids=["spin-1/2", "high-spin"])
def test_ways_of_saving(read, text, way):
    assert read(WAYS[way](text)).to_qobj() == MATRICES[text]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 5 X", 2 * local(X, 4)),
        ("1 1 X 1 Y\n3", 1j * local(Z, 0) + 3),
        ("1 1 X 1 2", local(X, 0) / 2),
        ("0.125 1 0 1 2", local(ONE, 0) / 8),
        ("2 1 0 3 4 2 Z 1 2", local(qt.qeye(4) & Z, 0, 1)),
        ("0.125 1 0 1 2\n1 1 3 1 2", local(Z, 0) / 2 + 0.125),
        ("1 1 X 0 3", local(qt.qeye(3), 0)),
        ("0.5-0.25 1 Z 1 3", (0.5 - 0.25j) * local(qt.jmat(1, "z"), 0)),
        ("1e-1+2E+1 1 Z 1 3", (0.1 + 20j) * local(qt.jmat(1, "z"), 0)),
        ("(-1.5) 1.0e+00 3.000000000000000000e+00 # was #N/A", local(-1.5 * Z, 0)),
        ("(1+2j) 1 Z\n-3j 1 X", local((1 + 2j) * Z - 3j * X, 0)),
        ("1 1 3 2 3\n1 2 1", local(Z & Z, 0, 1) + local(X, 1)),
        ("1 1 3 2 3\n1 2 1 1 5", local(qt.jmat(1, "z") ** 2, 0) + local(qt.jmat(2, "x"), 1)),
    ],
)
def test_meanings(read, text, expected):
    assert read(text) == expected


def test_the_identity_names_its_particle(read):
    assert read("0.125 1 0 1 3").to_qobj() == qt.qeye(3) / 8


def test_a_file_that_fits_both_formats_needs_the_format(read):
    with pytest.raises(ValueError, match=r"line 2.*ambiguous.*format"):
        read("\n1 1 3 2 3")
    assert read("1 1 3 2 3", format="spin-1/2").to_qobj() == Z & Z
    assert read("1 1 3 2 3", format="high-spin").to_qobj() == qt.jmat(1, "z") ** 2
    assert read("1 1 Z 2 3", format="spin-1/2").to_qobj() == Z & Z


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 1 X\r\n\r\n1 1 W", "line 3: the letter 'W'"),
        ("1 1 X\n1 0 X", "line 2: the particle '0'.*from 1"),
        ("1 1 X\n1 1 0", "line 2: the letter '0'"),
        ("1 1.5 X", "line 1: the particle '1.5'"),
        ("1 1 X\n#DIV/0! 1 Z 2 Z", "line 2: #DIV/0! is a spreadsheet's error"),
        ("1 1 Z #REF! Z", "line 1: #REF! is a spreadsheet's error"),
        ("(1.5) 1 Z", "line 1: the coefficient .* is ambiguous"),
        ("1 1 X 2", "line 1: the last factor has no"),
        ("1 1 X 1 3\n1 1 X 1 3 2 X 1", r"line 2: the last factor has no 2s\+1"),
        ("1 1 X 1 3\n1 1 X 1 3 2 X", "line 2: the last factor has no power"),
        ("1 1 X 1 3\n1 1 X", "line 2: .*spin-1/2.*line 1"),
        ("1 1 X 2 X\n1 3 Z 1 3", "line 2: .*high-spin.*line 1"),
        ("1 1 X 1 3\n1 1 X 1 4", "line 2: particle 1 .* 4, but 3 on line 1"),
        ("1 1 X 1 1", r"line 1: the 2s\+1 '1'"),
        ("1 1 X -1 3", "line 1: the power"),
        ("1 1 Z 2000 9", "line 1: the term is too large"),
        ("1 X 2 X", "line 1: the particle 'X'"),
        ("0,5 1 X", "line 1: .*decimal point"),
        ("J particle letter\n1 1 X", "line 1: the coefficient 'J'"),
        ("nan 1 X", "line 1: the coefficient 'nan'"),
        ("1e999 1 X", "line 1: .*finite"),
        ("1_0 1 X", "line 1: the coefficient"),
        (b"1 1 X\n\x961 1 Z", "line 2: .*UTF-8"),
        ("# nothing\n", "no terms"),
    ],
)
def test_malformed_files(read, content, message):
    with pytest.raises(ValueError, match=rf"H\.txt.*{message}"):
        read(content)


def test_bad_arguments(read, tmp_path):
    with pytest.raises(ValueError, match="format must be"):
        read(HALF, format="pauli")
    with pytest.raises(TypeError, match="path"):
        read_hamiltonian(3)
    with pytest.raises(FileNotFoundError):
        read_hamiltonian(tmp_path / "absent.txt")
