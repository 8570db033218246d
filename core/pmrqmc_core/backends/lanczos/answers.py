"""From a question to its samplers: a formula at each β where nothing is left to sample."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pmrqmc_core.backends.lanczos import needs
from pmrqmc_core.backends.lanczos.ground import ground_traces
from pmrqmc_core.backends.lanczos.lines import ACCURACY, Lines
from pmrqmc_core.backends.lanczos.lowest import LOCATED, ground_states, survey
from pmrqmc_core.backends.lanczos.product import Product
from pmrqmc_core.backends.lanczos.readers import Traces, make_reader
from pmrqmc_core.backends.lanczos.recursion import ROUNDING
from pmrqmc_core.backends.lanczos.restriction import Condition, restrictions
from pmrqmc_core.backends.lanczos.sampler import NAME, RandomVectors, Source
from pmrqmc_core.backends.lanczos.snapshots import ExactDraws
from pmrqmc_core.backends.lanczos.space import Space
from pmrqmc_core.backends.lanczos.thermal import TOLERANCE, Thermal
from pmrqmc_core.backends.lanczos.vectors import Team
from pmrqmc_core.backends.protocol import Prepared, RegionMap, UnableError
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.problem.measurements import (
    LowestLine,
    Potential,
    ReducedState,
    Response,
    Snapshots,
    Spectrum,
)
from pmrqmc_core.problem.problem import Operand, Question
from pmrqmc_core.running.budget import SECOND
from pmrqmc_core.running.exact import Formula
from pmrqmc_core.running.sampler import Sampler
from pmrqmc_core.running.session import Session
from pmrqmc_core.statistics.known import Known

_GROUND_RESIDUAL = 1e-9
"""As a share of the bound on H. It is the error of a ground energy, unless target_tol asks more."""
_QUADRATURE = 1e-11
"""The relative error of an integral over τ."""
_SEARCH_SHARE, _LEAST_SEARCH = 0.3, 2 * SECOND
"""The search for low states may take this share of the work of a short run, or of a timeout. More
would seldom be repaid. The second number lets a small model find them all."""


class Answers:
    def __init__(
        self,
        question: Question,
        space: Space,
        conditions: Sequence[Condition],
        session: Session,
        team: Team,
    ) -> None:
        self._question, self._session, self._team = question, session, team
        form, self._needs = question.problem.hamiltonian.form, needs.needs_of(question, space)
        self._h, self._reader = Product(form, space), make_reader(question, space)
        movers, self._lines = self._reader.two_times.b if self._reader.two_times else (), []
        if isinstance(question.measurement, Spectrum | LowestLine):
            forms = [x.form for x in question.operators if isinstance(x, Operand)]
            self._lines = [(Product(form, space), form.constant) for form in forms]
            movers = [op for op, _ in self._lines]
        self._parts = restrictions(self._h, conditions, movers, team)
        self._finite = np.unique([beta for beta in question.betas if math.isfinite(beta)])
        everywhere = bool(len(self._finite) or movers)
        self._origin_error = survey(
            self._parts, needs.LARGEST_DENSE, self._residual(), everywhere, team
        )
        self._lowest = self._parts[0].origin + form.constant.real

    def _residual(self) -> float:
        """The bottom of each subspace must be known to well within the lowest temperature."""
        bound, tolerance = self._h.bound, self._session.settings.goal.tolerance
        residual = min(LOCATED * bound, 0.1 / max(self._finite.max(initial=0), 1e-300))
        if math.inf in self._question.betas:
            wanted = (tolerance[0] + tolerance[1] * bound / 100) / 4 if tolerance else math.inf
            residual = min(residual, _GROUND_RESIDUAL * bound, wanted)
        return max(residual, ROUNDING * bound)

    def prepared(self) -> Prepared:
        asked, betas, region = self._question.measurement, self._question.betas, None
        if isinstance(asked, Snapshots):
            return Prepared([self._draws(beta) for beta in betas])
        if isinstance(asked, Spectrum | LowestLine):
            return Prepared([self._from_lines(asked, beta) for beta in betas])
        if isinstance(asked, ReducedState):
            region = RegionMap.of(tuple(self._h.space.sizes[list(asked.region)].tolist()))
        samplers: dict[float, Sampler[Any]] = {}
        joint = self._thermal(samplers) if len(self._finite) else None
        if math.inf in betas:
            samplers[math.inf] = self._ground()
        each = [samplers[beta] for beta in betas]
        return Prepared(each, squares=self._reader.squares, region=region, joint=joint)

    def _thermal(self, samplers: dict[float, Sampler[Any]]) -> Sampler[Any] | None:
        """Add the sampler of each finite β, and return the one for all, if any is sampled."""
        thermal, team = (
            Thermal(self._parts, self._reader, self._finite, self._needs.lanes),
            self._team,
        )
        timeout = self._session.settings.goal.timeout or math.inf
        work = max(_SEARCH_SHARE * self._needs.work, _LEAST_SEARCH)
        work = self._session.remembered(
            "search", lambda: min(work, _SEARCH_SHARE * timeout * SECOND)
        )
        thermal.find_low_states(work, needs.SPARE_BYTES, team)
        source = Source(thermal, thermal.summed(team), self._lowest, len(self._h.space.sizes))
        positions = {beta: k for k, beta in enumerate(self._finite.tolist())}
        which, joint = [positions.get(beta, -1) for beta in self._question.betas], None
        for beta, k in positions.items():
            accuracy = ROUNDING * (
                16 + beta * self._h.bound
            ) + 10 * TOLERANCE * thermal.is_truncated(k)
            if not thermal.is_sampled(k):
                samplers[beta] = self._formula(source.summed.at(k), beta, accuracy, beta)
                continue
            offsets, bound = self._reader.offsets(self._lowest), self._h.bound
            none, energy = np.zeros(len(offsets)), min(bound, 1 / max(beta, 1e-300))
            known = Known(beta, offsets, none > 0, none, self._lowest, False, energy, True)
            errors = self._errors(accuracy, beta, energy, 1.0)
            samplers[beta] = RandomVectors(source, [k], known, errors)
            joint = RandomVectors(source, which, known, errors)
        return joint

    def _ground(self) -> Formula:
        reader, bound = self._reader, self._h.bound
        if not (reader.needs_vectors or self._question.measurement == Potential(entropy=True)):
            nothing = Traces(np.array([1.0, 0, 0]), np.zeros(reader.width), np.zeros(0, complex))
            accuracy, span, traces = ROUNDING, 1.0 / (bound or 1), nothing
        else:
            ground = ground_states(self._parts, self._spare(), self._team)
            traces = ground_traces(self._parts, ground, reader, self._needs.lanes, self._team)
            is_evolved = reader.two_times and any(x.energies is None for x in self._parts)
            accuracy = 2 * ground.error + 16 * ROUNDING + 10 * TOLERANCE * bool(is_evolved)
            span = 3 / min(ground.gap, bound or 1)
        return self._formula(traces, math.inf, accuracy, span)

    def _spare(self) -> float:
        return max(needs.SPARE_BYTES, self._needs.shared / 2)

    def _formula(self, traces: Traces, beta: float, accuracy: float, span: float) -> Formula:
        """``span`` is the longest time that an integral over τ reaches."""
        _, energy, square = (traces.moments / traces.moments[0]).tolist()
        variance, offsets = (
            max(square - energy**2, 0),
            self._reader.exact(traces, beta, self._lowest),
        )
        heat, none = beta**2 * variance if variance else 0.0, np.zeros(len(offsets))
        known = Known(beta, offsets, none == 0, none, self._lowest + energy, True, 1.0, True, heat)
        spread = energy + math.sqrt(variance) + self._origin_error / accuracy * math.isinf(beta)
        errors = self._errors(accuracy, span, spread, heat + math.isfinite(beta))
        first = 2 * isinstance(self._question.measurement, Response)
        shown = np.abs(offsets[first : first + len(errors) - 2])
        # A response may outgrow its operators, if they lead to lower states outside the sector.
        errors[2:] = np.maximum(
            errors[2:], (accuracy if self._reader.two_times else ROUNDING) * shown
        )
        return Formula(NAME, known, errors)

    def _errors(self, accuracy: float, span: float, energy: float, heat: float) -> Reals:
        """Return the errors of the energy, the specific heat and the values, apart from noise."""
        accuracy = min(accuracy + _QUADRATURE * bool(self._reader.two_times), 1)
        energy += ROUNDING * (self._h.bound + abs(self._lowest)) / accuracy
        return np.asarray(accuracy * np.append([energy, heat], self._reader.sizes(span, energy)))

    def _from_lines(self, asked: Spectrum | LowestLine, beta: float) -> Formula:
        each = [Lines(op, constant, self._parts, self._team) for op, constant in self._lines]
        is_dense = all(part.energies is not None for part in self._parts)
        if math.isfinite(beta) and not is_dense:
            raise UnableError("random vectors give no lines.")
        ground = ground_states(self._parts, self._spare(), self._team) if math.isinf(beta) else None
        if isinstance(asked, LowestLine):
            assert ground
            values, errors = np.array([each[0].gap(ground)]).T
            errors += self._origin_error
        else:
            found = [
                x.ground_spectrum(asked, ground) if ground else x.thermal_spectrum(asked, beta)
                for x in each
            ]
            accuracy = 2 * ground.error if ground else ROUNDING * (16 + beta * self._h.bound)
            accuracy += self._origin_error / asked.width + ACCURACY * (not is_dense)
            values = np.concatenate(found)
            errors = np.repeat([accuracy * x.weight / asked.width for x in each], asked.size)
        none = np.zeros(len(values))
        known = Known(beta, values.astype(complex), none == 0, none, math.nan, True, 1.0, True)
        return Formula(NAME, known, np.append([0, 0], errors))

    def _draws(self, beta: float) -> ExactDraws:
        if math.isinf(beta):
            states = ground_states(self._parts, self._spare(), self._team).states
            weights = {part: np.sum(np.abs(x) ** 2, axis=1) for part, x in states.items()}
        else:
            levels = {part: part.energies for part in self._parts if part.energies is not None}
            weights = {
                x: np.abs(x.eigenvectors) ** 2 @ np.exp(-beta * e) for x, e in levels.items()
            }
        ops = [x.form for x in self._question.operators if isinstance(x, Operand)]
        return ExactDraws(weights, ops, beta)
