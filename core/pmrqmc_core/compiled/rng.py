"""The kernels' random numbers: xoshiro256++ (Blackman and Vigna), whose state is four integers."""

import math

import numpy as np

from pmrqmc_core.compiled.jit import Longs, Struct, inline, kernel


class Generator(Struct):
    a: int
    b: int
    c: int
    d: int


def seed_words(seed: np.random.SeedSequence) -> Longs:
    return seed.generate_state(4, np.uint64).view(np.int64)


def load_generator(words: Longs) -> Generator:
    return Generator(a=words[0], b=words[1], c=words[2], d=words[3])


def generator_words(rng: Generator) -> Longs:
    return np.array([rng.a, rng.b, rng.c, rng.d], np.int64)


@inline
def high_bits(word: int, count: int) -> int:
    """Return the top ``count`` bits of a 64-bit word as a non-negative integer."""
    return np.int64(np.uint64(word) >> np.uint64(64 - count))  # type: ignore[return-value]


@inline
def wrapping_sum(x: int, y: int) -> int:
    """Add modulo 2⁶⁴; signed overflow would be undefined."""
    return np.int64(np.uint64(x) + np.uint64(y))  # type: ignore[return-value]


@inline
def bits(rng: Generator) -> int:
    """Return 64 random bits."""
    a, b = rng.a, rng.b
    total = wrapping_sum(a, rng.d)
    c, d = rng.c ^ a, rng.d ^ b
    rng.a, rng.b, rng.c, rng.d = a ^ d, b ^ c, c ^ (b << 17), (d << 45) | high_bits(d, 45)
    return wrapping_sum((total << 23) | high_bits(total, 23), a)


@inline
def uniform(rng: Generator) -> float:
    """Return a number in [0, 1)."""
    return high_bits(bits(rng), 53) * 2.0**-53


@inline
def below(rng: Generator, count: int) -> int:
    """Return an integer in 0 … count − 1."""
    return int(uniform(rng) * count)


def _ziggurat() -> tuple[np.ndarray, np.ndarray]:
    """The widths and heights of 256 boxes of equal area that cover e^(−x) (Marsaglia and Tsang)."""
    edge = 7.69711747013104972
    area = (edge + 1) * math.exp(-edge)
    widths = [edge + 1, edge]
    while len(widths) < 256:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    width = np.array([*widths, 0.0])
    return width, np.exp(-width)


_WIDTH, _HEIGHT = _ziggurat()


@inline
def exponential(rng: Generator) -> float:
    """Return a number with density e^(−x)."""
    word = bits(rng)
    box = word & 255
    x: float = high_bits(word, 53) * 2.0**-53 * _WIDTH[box]
    return x if x < _WIDTH[box + 1] else _exponential_edge(rng, box, x)


@kernel
def _exponential_edge(rng: Generator, box: int, x: float) -> float:
    if box and _HEIGHT[box] + uniform(rng) * (_HEIGHT[box + 1] - _HEIGHT[box]) < math.exp(-x):
        return x
    return (0.0 if box else float(_WIDTH[1])) - math.log(1.0 - uniform(rng))


def numpy_generator(rng: Generator) -> np.random.Generator:
    """Return a generator for Python code. It takes over the words, and leaves new ones."""
    drawn = np.random.default_rng(generator_words(rng).view(np.uint64))
    rng.a, rng.b, rng.c, rng.d = drawn.integers(-(2**63), 2**63, 4).tolist()
    return drawn
