"""How fast is the package beside a textbook sampler that knows only one model?

Cost is the squared error of the energy times CPU seconds on one core, and the speed ratio is the
specialist's cost over ours. Our time includes set-up and warm-up; that of the specialist does not.
The exit code is 1 if a run warns, or if two energies disagree.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import openfermion as of

import pmrqmc_plugin as pmr
import specialists
import workloads
from cost import Run, sample

MOST_SIGMAS = 4.5


class Contest(NamedTuple):
    H: pmr.Operator
    sites: int
    beta: float
    specialist: Callable[[float, float], tuple[float, float, float]]
    """From β and seconds to the energy, its error and the CPU seconds."""
    sector: list[tuple[pmr.Operator, int]] | None = None


def holstein(fermions: int, g: float, beta: float, size: int = 32) -> Contest:
    """An open chain with t = ω = 1, and the coupling g n (b + b†)."""
    c, b = (
        [pmr.Operator(kind(f"{i}")) for i in range(size)]
        for kind in (of.FermionOperator, of.BosonOperator)
    )
    hop, n = sum(c[i].dag() * c[i + 1] for i in range(size - 1)), [x.dag() * x for x in c]
    phonons = sum(y.dag() * y + g * x * (y + y.dag()) for x, y in zip(n, b, strict=True))
    specialist = partial(specialists.holstein, size, fermions, g, 1.0)
    return Contest(phonons - hop - hop.dag(), size, beta, specialist, [(sum(n), fermions)])


def j_q(size: int, j: float = 0.045) -> Contest:
    return Contest(workloads.j_q(size, j), size**2, size, partial(specialists.j_q, size, j))


def rydberg(size: int, radius: float = 1.2, detuning: float = 1.1) -> Contest:
    specialist = partial(specialists.rydberg, specialists.van_der_waals(size, radius), detuning)
    return Contest(workloads.rydberg(size, radius, detuning), size**2, size, specialist)


CONTESTS: dict[str, Callable[[], Contest]] = {
    "holstein": lambda: holstein(16, 1.0, 8),
    "polaron": lambda: holstein(1, 1.5, 16),
    "jq_L8": lambda: j_q(8),
    "jq_L16": lambda: j_q(16),
    "rydberg_L8": lambda: rydberg(8),
    "rydberg_L16": lambda: rydberg(16),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CONTESTS), help=", ".join(CONTESTS))
    parser.add_argument("--seconds", type=float, default=15, help="for each run")
    options = parser.parse_args()
    if unknown := set(options.names) - set(CONTESTS):
        parser.error(f"no model {min(unknown)}; choose from {', '.join(CONTESTS)}")
    print("| Model | Sites | β | Energy | Specialist's | Sigmas apart | Speed ÷ the specialist's |")
    print("|---" * 7 + "|")
    failed = False
    for name in options.names:
        H, sites, beta, specialist, sector = CONTESTS[name]()
        ours = sample(H, beta, options.seconds, sector=sector)
        theirs = Run(*specialist(float(beta), options.seconds))
        sigmas = ours.sigmas_from(theirs)
        failed |= ours.warned or not sigmas < MOST_SIGMAS
        energies = " | ".join(f"{run.energy:.4f} ± {run.stderr:.4f}" for run in (ours, theirs))
        ratio = "not converged" if ours.warned else f"{theirs.cost / ours.cost:.2g}"
        print(f"| {name} | {sites} | {beta} | {energies} | {sigmas:.1f} | {ratio} |", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
