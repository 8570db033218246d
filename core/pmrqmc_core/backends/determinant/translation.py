"""From a question to the matrices of its model, and to the words that are measured."""

import itertools
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.determinant.baths import Spectators, with_leads, with_small_baths
from pmrqmc_core.backends.determinant.flavours import Flavours
from pmrqmc_core.backends.determinant.model import Model, make_model
from pmrqmc_core.backends.determinant.moments import Moments
from pmrqmc_core.backends.determinant.phonons.virial import Virial, check_no_momenta, virial_energy
from pmrqmc_core.backends.determinant.polynomials import Polynomial, parts, polynomial
from pmrqmc_core.backends.determinant.readers import Reader, make_reader
from pmrqmc_core.backends.determinant.signs import gauged
from pmrqmc_core.backends.determinant.spectra import SpectrumReader
from pmrqmc_core.backends.determinant.symmetry import Permutation, symmetries
from pmrqmc_core.backends.determinant.trial import with_trial_state
from pmrqmc_core.backends.protocol import UnableError
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.terms import BOSON
from pmrqmc_core.limits import MAX_BYTES
from pmrqmc_core.problem.composite import Composite
from pmrqmc_core.problem.measurements import Averages, Spectrum, Twist
from pmrqmc_core.problem.problem import EnergySquared, Operand, Problem, Question


class Translated(NamedTuple):
    flavours: Flavours
    reader: Reader
    powers: Reals
    """For each value, the multiples of H and H² that it consists of."""
    spectators: Spectators
    energy: Reader | None
    """Measures H, if it is not that of the sampled fermions. H² is then unknown."""
    heat: bool
    """H² is wanted."""
    brief: bool = False
    """Its sweeps serve a ladder or a trial, which need many, so they stay short."""

    def bare(self) -> "Translated":
        """Return the same with only the energy to be measured."""
        return self._replace(
            reader=Reader(self.flavours), powers=np.zeros((0, 2)), heat=False, brief=True
        )


def fermion_model(problem: Problem) -> tuple[Model, Polynomial]:
    """Also return H. Raise `UnableError` if the problem has no determinants."""
    dims, leads = problem.dims, problem.leads
    fermions = problem.fermions or (len(dims) if leads and set(dims) == {2} else 0)
    if len(leads) < len(problem.baths) or not fermions or set(dims[fermions:]) - {BOSON}:
        raise UnableError(
            'method="determinant", which fermionic baths need too, takes fermion and harmonic '
            "modes, but no spins, cutoff or bosonic baths. Leave method or those baths out."
        )
    h = polynomial(problem.hamiltonian.terms)
    sector = [(polynomial(charge.terms), value) for charge, value in problem.sector]
    model = make_model(h, fermions, len(dims) - fermions, sector)
    if model.phonons and (model.pairing.nnz or fermions < 2):
        raise UnableError(
            'with boson modes, method="determinant" needs two or more fermion modes, and no '
            "pairing. Leave method out."
        )
    if leads:
        model = with_leads(model, [(polynomial(q.terms), lead) for q, lead in leads])
    return model, h


def translate(question: Question) -> Translated:
    problem, asked, given, _ = question
    (model, h), averages = fermion_model(problem), isinstance(asked, Averages)
    kinds = [(x is problem.hamiltonian, isinstance(x, EnergySquared)) for x in given]
    powers = np.reshape(kinds, (-1, 2)) * float(averages)
    operators = [
        polynomial(x.terms) if isinstance(x, Operand) and not own.any() else {}
        for x, own in zip(given, powers, strict=True)
    ]
    plain = [not any(parts(word)[0] for word in operator) for operator in operators]
    energy = virial_energy(h) if model.phonons or problem.leads else None
    if model.phonons:
        operators = list(map(Virial(h, model.phonons) if averages else check_no_momenta, operators))
    if energy is not None and powers[:, 1].any():
        raise UnableError('with boson modes, method="determinant" has no H². Leave method out.')
    needed = [*operators, h] if energy is not None or isinstance(asked, Twist) else operators
    flavours, spectators = _flavours(question, model, needed)
    reader: Reader
    if isinstance(asked, Spectrum):
        reader = SpectrumReader(flavours, operators, asked)
    else:
        reader = make_reader(flavours, asked, operators, h, _symmetries(problem, h, flavours))
    functions = {k: x for k, x in enumerate(given) if isinstance(x, Composite)}
    reader.with_moments({k: Moments(flavours, x, operators) for k, x in functions.items()})
    thermodynamics = asked == Averages(thermodynamics=True)
    if thermodynamics:
        diagonal = (isinstance(x, Operand) and not x.form.permutations for x in given)
        wanted = (k for k, x in enumerate(diagonal) if x and plain[k] and not powers[k].any())
        reader.with_squares({k: operators[k] for k in wanted})
    if not averages:
        powers = np.zeros((len(reader.offsets), 2))
    if energy is not None:
        return Translated(flavours, reader, powers, Spectators(), Reader(flavours, [energy]), False)
    return Translated(
        flavours, reader, powers, spectators, None, thermodynamics or powers[:, 1].any()
    )


def _symmetries(problem: Problem, h: Polynomial, flavours: Flavours) -> list[Permutation]:
    """Return none for a formula, and none that moves a mode into a bath that was replaced."""
    if not len(flavours.model.pairs) and not flavours.model.phonons:
        return []
    fixed: list[tuple[Polynomial, object]] = [(h, "H")]
    fixed += [(polynomial(charge.terms), value) for charge, value in problem.sector]
    fixed += [(polynomial(q.terms), np.hstack(x).tobytes()) for q, x in problem.leads]
    kept = flavours.index[: problem.fermions or len(problem.dims)] >= 0
    if any(a == b for a, b in itertools.combinations(fixed, 2)):
        return []  # Equal leads on one mode would have to be counted.
    return [x for x in symmetries(len(kept), fixed) if np.array_equal(kept[[*x]], kept)]


def _flavours(
    question: Question, model: Model, operators: list[Polynomial]
) -> tuple[Flavours, Spectators]:
    problem, beta = question.problem, max(question.betas)
    index, spectators, given = None, Spectators(), problem.fermions or len(problem.dims)
    if problem.leads or (len(model.pairs) and beta and not problem.sector):
        named = {x // 2 for operator in operators for word in operator for x in word if x >= 0}
        named |= {*question.measurement.region, *range(given if problem.leads else 0)}
        model, index, spectators = with_small_baths(model, named, beta or 1.0, given)
    if any(site >= given for site in question.measurement.region):
        raise UnableError('method="determinant" takes regions of fermions only. Leave method out.')
    flavours = Flavours(
        with_trial_state(gauged(model)) if problem.projected else gauged(model), index
    )
    if 16 * 8 * len(flavours.members) * flavours.size**2 > MAX_BYTES:
        raise UnableError(
            f"matrices of {flavours.size:,} rows would take more than {MAX_BYTES >> 30} GB. Make "
            "the model smaller, or leave method out."
        )
    return flavours, spectators
