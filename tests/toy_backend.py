"""A back end for classical Ising models, which shows all that a new one must supply."""

from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.protocol import Backend, Offer, Prepared, UnableError
from pmrqmc_core.compiled.jit import Ints, Reals, Struct
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.compiled.rng import below, generator_words, seed_words, uniform
from pmrqmc_core.statistics.columns import ENERGY, ENERGY_SQUARED, NORM, SIGN
from pmrqmc_core.statistics.known import Known
from pmrqmc_core.tempering.run import Run, make_rung
from pmrqmc_core.tempering.temperable import Replica, Temperable


class Spins(NamedTuple):
    z: np.ndarray
    generator: np.ndarray


class Magnet(Struct):
    run: Run
    z: Ints
    couplings: Reals


@Routine
def sweep(magnet, run):
    z, sites, run.energy = magnet.z, len(magnet.z), 0.0
    for step in range(2 * sites):  # The first half flips spins, and the second sums the energy.
        i, field = below(run.rng, sites) if step < sites else step - sites, 0.0
        for j in range(sites):
            field += magnet.couplings[i * sites + j] * z[j]
        if step >= sites:
            run.energy += field * z[i] / 2
        elif uniform(run.rng) < np.exp(2 * run.beta * field * z[i]):
            z[i] = -z[i]
    for column, value in ((SIGN, 1.0), (NORM, 1.0), (ENERGY, run.energy)):
        run.bins[run.row + column] += value
    run.bins[run.row + ENERGY_SQUARED] += run.energy**2
    run.work += 4 * sites**2


@Routine
def weigh(magnet, other):
    magnet.run.log_ratio = (magnet.run.beta - other.run.beta) * magnet.run.energy


@Routine
def exchange(magnet, other):
    magnet.run.energy, other.run.energy = other.run.energy, magnet.run.energy
    for i in range(len(magnet.z)):
        magnet.z[i], other.z[i] = other.z[i], magnet.z[i]


class Ising(Temperable):
    name = "ising"

    def __init__(self, couplings, beta):
        self.couplings, self.beta, self.sites, none = couplings, beta, len(couplings), np.zeros(0)
        self.known = Known(beta, none + 0j, none > 0, none, 0.0, False, abs(couplings).max(), True)

    def at(self, beta):
        return Ising(self.couplings, beta)

    def start(self, seed, chain):
        return Spins(np.ones(self.sites, np.int32), seed_words(seed))

    def replica(self, state, run):
        magnet = Magnet(run=run, z=state.z.copy(), couplings=self.couplings)
        rung = make_rung(run, magnet, magnet.z, [(sweep, magnet, run)], weigh, exchange)
        return Replica(rung, lambda: Spins(magnet.z, generator_words(run.rng)))

    def save(self, state):
        return state._asdict()

    def restore(self, tree):
        return Spins(**tree)


def offer(question, session):
    products, sites = question.problem.hamiltonian.terms.products, len(question.problem.dims)
    couplings = np.zeros((sites, sites))
    for coefficient, factors, _ in products:
        if question.operators or [bands for _, bands in factors] != [((0, (1, -1)),)] * 2:
            raise UnableError('method="ising" gives only the energy of sums of Z·Z.')
        couplings[factors[0][0], factors[1][0]] = coefficient.real
    samplers = [Ising(couplings + couplings.T, beta) for beta in question.betas]
    return Offer(True, 0.0, lambda: Prepared(samplers))


ISING = Backend(("ising",), offer)
