"""Hamiltonians in the text formats of the PMR-QMC codes: one product of spin operators per line."""

import cmath
import codecs
import itertools
import os
import re
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import qutip

from pmrqmc_adapters import algebra
from pmrqmc_adapters.factors import from_array
from pmrqmc_adapters.operator import Operator, from_sum
from pmrqmc_adapters.sites import site_of
from pmrqmc_adapters.sums import Sum

_HALF, _HIGH = "spin-1/2", "high-spin"
_FIELDS = {_HALF: ("particle", "letter"), _HIGH: ("particle", "letter", "power", "2s+1")}
_AXES = dict(zip("xyzXYZ123", "xyz" * 3, strict=True))
_IDENTITY = "0"
_MAX_DIMENSION = 2048
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = {
    **dict.fromkeys(map(ord, "\u2212\u2010\u2011\u2012\u2013\ufe63\uff0d"), "-"),
    **dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a")),
}
"""Minus signs of all kinds, and invisible marks to drop."""
_REAL = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?"
_COEFFICIENT = re.compile(rf"([+-]?{_REAL})(?:([+-]{_REAL})[ij]?|([ij]))?")
_SPREADSHEET_ERROR = re.compile(
    r"^(?:(?!//)[^#%!])*?(?<!\S)"
    r"(#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!|CALC!|ERROR!))(?!\S)"
)
"""It starts like a comment, and would take the rest of the line with it."""


class _Line(NamedTuple):
    number: int
    coefficient: complex
    words: list[str]


class _Factor(NamedTuple):
    particle: int
    axis: str
    power: int = 1
    dim: int = 2


class _LineError(ValueError):
    def __init__(self, number: int, cause: str) -> None:
        super().__init__(f"line {number}: {cause}")


def read_hamiltonian(path: str | os.PathLike[str], format: str | None = None) -> Operator:
    """Read Σ J · Π (spin operators) from a text file with one term per line.

    ``"spin-1/2"`` lines are ``J particle letter …``, with Pauli matrices. ``"high-spin"`` lines
    are ``J particle letter power 2s+1 …``, with spin matrices, and the letter 0 for the identity.
    Particle k is site k − 1. The ``format`` is detected, and must be given only if digits for
    letters make the file fit both.
    Anything malformed raises a ValueError with the line number and the cause.

    >>> import pathlib, tempfile, qutip as qt, pmrqmc_plugin as pmr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "H.txt")
    ...     _ = path.write_text("-1.5  1 Z 2 X")
    ...     H = pmr.read_hamiltonian(path)
    >>> H.to_qobj() == -1.5 * qt.tensor(qt.sigmaz(), qt.sigmax())
    True
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {type(path).__name__}")
    if format not in (None, _HALF, _HIGH):
        raise ValueError(f"format must be {_HALF!r}, {_HIGH!r} or None, not {format!r}")
    try:
        lines = list(_lines(_decode(Path(path).read_bytes())))
        if lines:
            return _operator(lines, format or _detect(lines))
    except _LineError as error:
        raise ValueError(f"{os.fspath(path)}, {error}") from None
    raise ValueError(f"{os.fspath(path)} has no terms: it is empty, or holds only comments")


def _decode(content: bytes) -> str:
    """Bytes of an unknown code page become U+FFFD, which does no harm in a comment."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content.count(0) > len(content) // 4:
        width = 32 if content.count(0) > 0.6 * len(content) else 16
        little = content[width // 8 - 1 :: width // 8].count(0) > content[:: width // 8].count(0)
        encoding = f"utf-{width}-{'le' if little else 'be'}"
    return content.decode(encoding, "replace").translate(_PLAIN)


def _lines(text: str) -> Iterator[_Line]:
    for number, line in enumerate(re.split("\r\r?\n|[\r\n\x85\u2028\u2029]", text), 1):
        if error := _SPREADSHEET_ERROR.search(line):
            raise _LineError(
                number,
                f"{error[1]} is a spreadsheet's error, where a number should be. Mend that cell, "
                "or put a space after the # to make it a comment.",
            )
        content = re.split(r"#|//|(?<!\S)[%!]", line, maxsplit=1)[0]
        if "\ufffd" in content or "\0" in content:
            raise _LineError(number, "it has bytes that are not text. Save the file as UTF-8.")
        if words := content.split():
            yield _Line(number, _coefficient(words[0], number), words[1:])


def _coefficient(word: str, number: int) -> complex:
    bare = word[1:-1] if word[0] + word[-1] == "()" else word
    match = _COEFFICIENT.fullmatch(bare.lower().replace("d", "e"))
    if not match:
        mend = "Write it like -0.5, 1e-3 or 0.5-0.25 (real, imaginary), or start a comment with #."
        if "," in word or ";" in word:
            mend = "Use a decimal point, and separate the fields with spaces or tabs."
        raise _LineError(number, f"the coefficient {word[:40]!r} is not a finite number. {mend}")
    first, second, only_imaginary = match.groups()
    if bare != word and not (second or only_imaginary or first[0] in "+-"):
        raise _LineError(
            number,
            f"the coefficient {word[:40]!r} is ambiguous, as spreadsheets write negative numbers "
            f"in brackets. Write {bare[:40]} or -{bare[:40]}.",
        )
    value = (
        complex(0, float(first)) if only_imaginary else complex(float(first), float(second or 0))
    )
    if not cmath.isfinite(value):
        raise _LineError(number, f"the coefficient {word[:40]!r} is too large to be finite")
    return value


def _factors(line: _Line, format: str) -> list[_Factor]:
    fields = _FIELDS[format]
    values: list[Any] = [
        _axis(word, format, line.number) if field == "letter" else _whole(word, field, line.number)
        for word, field in zip(line.words, itertools.cycle(fields))
    ]
    if given := len(values) % len(fields):
        raise _LineError(
            line.number,
            f"the last factor has no {fields[given]}; a {format} factor is '{' '.join(fields)}'",
        )
    return [_Factor(*values[k : k + len(fields)]) for k in range(0, len(values), len(fields))]


def _axis(word: str, format: str, number: int) -> str:
    letter = word if word.isalpha() else str(_as_whole(word))
    if letter in _AXES or (letter == _IDENTITY and format == _HIGH):
        return _AXES.get(letter, _IDENTITY)
    digits = "0, 1, 2 or 3" if format == _HIGH else "1, 2 or 3"
    raise _LineError(number, f"the letter {word[:40]!r} is not X, Y, Z, {digits}")


def _whole(word: str, field: str, number: int) -> int:
    least = {"particle": 1, "power": 0, "2s+1": 2}[field]
    most = 10**12 if field == "particle" else _MAX_DIMENSION
    value = _as_whole(word)
    if value is None or not least <= value <= most:
        span = "counting from 1" if field == "particle" else f"from {least} to {most}"
        raise _LineError(number, f"the {field} {word[:40]!r} is not a whole number {span}")
    return value


def _as_whole(word: str) -> int | None:
    """``numpy.savetxt`` writes 1 as 1.000000000000000000e+00."""
    if len(word) > 40 or not re.fullmatch(_REAL, word.lower()):
        return None
    return int(float(word)) if float(word).is_integer() else None


def _fitting(line: _Line) -> list[str]:
    """Return the formats that a line may be in. Its letters decide, where it has some."""
    lettered = [k for k, word in enumerate(line.words) if word.isalpha()]
    if any(k % 4 == 3 for k in lettered):
        return [_HALF]
    if lettered and len(line.words) > 2 and lettered == list(range(1, len(line.words), 4)):
        return [_HIGH]
    formats = []
    for format in _FIELDS:
        try:
            _factors(line, format)
        except _LineError:
            continue
        formats.append(format)
    return formats


def _detect(lines: list[_Line]) -> str:
    """Return the one format that the lines allow, leaving malformed ones to be refused later."""
    first: dict[str, _Line] = {}
    both = None
    for line in lines:
        formats = _fitting(line)
        if len(formats) == 1:
            first.setdefault(formats[0], line)
        elif formats and line.words:
            both = both or line
    ask = f"Give the format, {_HALF!r} or {_HIGH!r}"
    if len(first) == 2:
        (earlier, one), (later, other) = first.items()
        raise _LineError(
            other.number,
            f"it looks like the {later} format, but line {one.number} looks like {earlier}. "
            f"Check both for a missing or extra field. {ask}, if they are as intended.",
        )
    if both and not first:
        raise _LineError(
            both.number,
            "with digits for letters, the file is ambiguous: it fits both formats. "
            f"{ask}, or write X, Y, Z.",
        )
    return next(iter(first), _HALF)


def _operator(lines: list[_Line], format: str) -> Operator:
    seen: dict[int, tuple[int, int]] = {}
    items = []
    for line in lines:
        value, written = line.coefficient, []
        for particle, axis, power, dim in _factors(line, format):
            known, where = seen.setdefault(particle, (dim, line.number))
            if known != dim:
                raise _LineError(
                    line.number,
                    f"particle {particle} has 2s+1 = {dim}, but {known} on line {where}",
                )
            key, scale = _spin_power(axis, power, dim)
            value *= scale * (2 if format == _HALF else 1)
            written += [(site_of(particle - 1), factor) for _, factor in key]
        if not cmath.isfinite(value):
            raise _LineError(line.number, "the term is too large to be finite")
        items.append(algebra.ordered_product(value, written))
    dims = {site_of(particle - 1): dim for particle, (dim, _) in seen.items()}
    return from_sum(Sum(algebra.merged(items), dims))


@lru_cache(maxsize=256)
def _spin_power(axis: str, power: int, dim: int) -> algebra.Item:
    if axis == _IDENTITY:
        return (), 1 + 0j
    scale, matrix = from_array(qutip.jmat((dim - 1) / 2, axis, dtype="csr").data.as_scipy())
    assert matrix is not None
    return next(iter(algebra.power([(((site_of(0), matrix),), scale)], power)), ((), 0j))
