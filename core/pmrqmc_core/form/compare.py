"""Tests of equality between operators of any size.

Amplitudes are compared state by state: on all states if their sites have few, and otherwise on
random ones, with some drawn from where each long product is nonzero. An average over states would
not do, as a long string or projector all but vanishes from it. Normal-ordered boson ladders are
linearly independent, so their coefficients are compared and no occupation is ever chosen.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.deadline import check_deadline
from pmrqmc_core.form.census import Census, of_each_kind
from pmrqmc_core.form.form import RESIDUE, Block, Form, Ladder, Permutation, Shifts, Term
from pmrqmc_core.form.states import States, all_states, evaluate, string_blocks, tables_of

_HERMITIAN = 1e-11
"""The H − H† allowed, relative to the largest term. More hides mistakes; less refuses rounding."""
_FIT = 1e-12
"""The relative misfit that counts as equal: more forgives rounding, and hides small differences."""
_PLAINLY = 1e-6
"""A sum above this share of its parts is nonzero with no full test. It must far exceed rounding."""
_ALL_STATES = 4096
"""Up to this many states, all are tested. More take longer; fewer leave more to random tests."""
_BATCH = 256
"""Random states tested at once. More need memory; fewer need more NumPy calls."""
_DRAWS_PER_ENTRY, _DRAWS_PER_PRODUCT = 16, 8
"""Random states per entry of the largest table, and per long product. Fewer miss differences."""
_ONE = np.ones((), np.complex128)

_Table = NDArray[np.complex128]
_Blocks = tuple[Block, ...]
_Ratios = dict[tuple[int, int, tuple[int, ...]], complex]
"""`_ratio` by the identities of its tables and its shifts, as a lattice repeats a few of them."""


def vanish(terms: Sequence[Term], dims: Sequence[int]) -> bool:
    """Whether some terms add up to 0 on every state."""
    if len(terms) <= 1:
        return not terms
    return not _shows_at_the_top(terms) and not any(_largest_values(terms, dims))


def _shows_at_the_top(terms: Sequence[Term]) -> bool:
    """Whether the terms with no ladders add up to something, with every site in its last state."""
    kinds = of_each_kind(terms)
    tops = [0 if own else math.prod([b.table.item(-1) for b in blocks]) for blocks, own in kinds]
    if isinstance(terms, Census):
        tops = (np.bincount(terms.kind, minlength=len(tops)) * tops).tolist()
    return bool(abs(sum(tops)) > _PLAINLY * sum(map(abs, tops)))


def combination(
    target: Permutation, basis: Sequence[Permutation], dims: Sequence[int], constant: bool = False
) -> NDArray[np.complex128] | None:
    """Return c with target = Σ cₖ basisₖ (+ c₋₁ if ``constant``), or None if there is none."""
    parts = [target, *basis, Permutation((), (_number(1),))] if constant else [target, *basis]
    grouped = [_by_ladders(_with_string(p.terms, p.string ^ target.string)) for p in parts]
    rows, scale = [np.zeros((1, len(parts)), np.complex128)], 0.0
    for ladders in dict.fromkeys(key for groups in grouped for key in groups):
        columns = [groups.get(ladders, []) for groups in grouped]
        for count, states in _test_states([b for column in columns for b in column], dims):
            values = [evaluate(map(Term, column), states, count, residue=0) for column in columns]
            rows.append(np.transpose([total for total, _ in values]))
            scale = max(scale, values[0][1].max())
    table = np.concatenate(rows)
    wanted, matrix = table[:, 0], table[:, 1:]
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1
    solution: _Table = np.linalg.lstsq(matrix / norms, wanted, rcond=_FIT)[0] / norms
    return solution if np.abs(matrix @ solution - wanted).max() <= _FIT * scale else None


def is_hermitian(form: Form) -> bool:
    """Whether the operator equals its adjoint, relative to its largest term."""
    tolerance = None
    for difference in _differences(form):
        if tolerance is None:
            terms = [*of_each_kind(form.diagonal), *form.shifting_terms]
            tolerance = _HERMITIAN * _largest_term(terms) + RESIDUE * abs(form.constant)
        if any(value > tolerance for value in _largest_values(difference, form.dims)):
            return False
    return True


def _differences(form: Form) -> Iterator[list[Term]]:
    """Yield the amplitudes of H − H† that are not plainly zero."""
    tables = tables_of(of_each_kind(form.diagonal))
    odd = {key for key, table in tables.items() if table.imag.any()}
    terms = [t for t in form.diagonal if any(id(x.table) in odd for x in t.blocks)] if odd else []
    if form.constant.imag:
        terms.append(_number(form.constant))
    if terms:
        yield terms + [_minus_adjoint(term, ()) for term in terms]
    ratios: _Ratios = {}
    for j, part in enumerate(form.permutations):
        check_deadline("checking that the operators are Hermitian")
        k = form.index.get(form.inverse(part.shifts))
        if k is None:
            yield list(part.terms)
        elif k >= j and not _is_adjoint(part, partner := form.permutations[k], ratios):
            back = _with_string(partner.terms, part.string ^ partner.string)
            yield [*part.terms, *(_minus_adjoint(term, part.shifts) for term in back)]


def _is_adjoint(part: Permutation, partner: Permutation, ratios: _Ratios) -> bool:
    """Compare table by table. True is certain; False may mean they are only written differently."""
    if part.string != partner.string or len(part.terms) != len(partner.terms):
        return False
    shifts = dict(part.shifts)
    for term, other in zip(part.terms, partner.terms, strict=True):
        if term.ladders != _swapped(other.ladders) or len(term.blocks) != len(other.blocks):
            return False
        ratio: complex = 1
        for block, back in zip(term.blocks, other.blocks, strict=True):
            if block.sites != back.sites:
                return False
            own = tuple([shifts.get(site, 0) for site in block.sites])
            if (key := (id(block.table), id(back.table), own)) not in ratios:
                ratios[key] = _ratio(block.table, _adjoint_table(back.table, own))
            ratio *= ratios[key]
        if not abs(ratio - 1) <= _FIT:
            return False
    return True


def _ratio(table: _Table, other: _Table) -> complex:
    """Return r with table = r · other, or 0 if there is none."""
    peak = np.abs(other).argmax()
    ratio = complex(table.flat[peak] / other.flat[peak])
    return ratio if np.abs(table - ratio * other).max() <= _FIT * abs(table.flat[peak]) else 0


def _number(value: complex) -> Term:
    return Term((Block((), value * _ONE),))


def _swapped(ladders: tuple[Ladder, ...]) -> tuple[Ladder, ...]:
    return tuple([Ladder(site, lowered, raised) for site, raised, lowered in ladders])


def _adjoint_table(table: _Table, shifts: Sequence[int]) -> _Table:
    for axis, shift in enumerate(shifts):
        if shift:
            table = table.take(np.arange(shift, shift + table.shape[axis]), axis, mode="wrap")
    return np.conj(table)


def _minus_adjoint(term: Term, shifts: Shifts) -> Term:
    """Return −conj(term(z + shifts))."""
    moved = dict(shifts)
    blocks = [
        Block(sites, _adjoint_table(table, [moved.get(site, 0) for site in sites]))
        for sites, table in term.blocks
    ]
    blocks[0] = Block(blocks[0].sites, -blocks[0].table)
    return Term(tuple(blocks), _swapped(term.ladders))


def _with_string(terms: Iterable[Term], string: int) -> list[Term]:
    """Multiply by (−1)^z on some sites. Blocks may then overlap, which is harmless here."""
    signs = string_blocks(string)
    return [Term(term.blocks + signs, term.ladders) for term in terms]


def _largest_term(terms: Sequence[Term]) -> float:
    peaks = {key: float(np.abs(table).max()) for key, table in tables_of(terms).items()}
    return max((math.prod(peaks[id(b.table)] for b in t.blocks) for t in terms), default=0.0)


def _by_ladders(terms: Iterable[Term]) -> dict[tuple[Ladder, ...], list[_Blocks]]:
    groups = defaultdict(list)
    for term in terms:
        groups[term.ladders].append(term.blocks)
    return groups


def _largest_values(terms: Iterable[Term], dims: Sequence[int]) -> Iterator[float]:
    """Yield the largest modulus of Σ terms in each batch of test states, rounding residue aside."""
    for products in _by_ladders(terms).values():
        for count, states in _test_states(products, dims):
            yield float(np.abs(evaluate(map(Term, products), states, count)[0]).max())


def _test_states(products: list[_Blocks], dims: Sequence[int]) -> Iterator[tuple[int, States]]:
    """Yield batches of states with their sizes, the same in every call."""
    sites = sorted({site for blocks in products for block in blocks for site in block.sites})
    shape = [dims[site] for site in sites]
    if len(sites) <= 1 or math.prod(shape[:13]) <= _ALL_STATES:
        yield math.prod(shape), all_states(sites, shape)
        return
    rng = np.random.default_rng(0)

    def draw(count: int) -> States:
        states = (rng.random((len(sites), count)) * np.array(shape)[:, None]).astype(np.intp)
        return dict(zip(sites, states, strict=True))

    # Most sums that do not vanish show it on the first few states.
    yield 4, draw(4)
    entries = max(block.table.size for blocks in products for block in blocks)
    for _ in range(1 + _DRAWS_PER_ENTRY * entries // _BATCH):
        yield _BATCH, draw(_BATCH)
    long = [blocks for blocks in products if len(blocks) > 1]
    step = _BATCH // _DRAWS_PER_PRODUCT
    for start in range(0, len(long), step):
        states = draw(_BATCH)
        for k, blocks in enumerate(long[start : start + step]):
            span = slice(k * _DRAWS_PER_PRODUCT, (k + 1) * _DRAWS_PER_PRODUCT)
            for own, table in reversed(blocks):
                chosen = rng.choice(np.flatnonzero(table), _DRAWS_PER_PRODUCT)
                chosen[0] = np.abs(table).argmax()
                digits = np.unravel_index(chosen, table.shape) if own else ()
                for site, digit in zip(own, digits, strict=True):
                    states[site][span] = digit
        yield _BATCH, states


def has_real_matrix(form: Form) -> bool:
    tables = tables_of([*of_each_kind(form.diagonal), *form.shifting_terms])
    return not form.constant.imag and not any(np.any(table.imag) for table in tables.values())
