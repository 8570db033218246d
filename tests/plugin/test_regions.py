"""Reduced density matrices and Rényi entropies, against dense matrices and free particles."""

import math
import pickle

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from thermal_oracle import CASES, Case, Lazy, X, Y, Z

RUN = {"seeds": 1, "chains": 4}
REGIONS = {
    "ising": "s0 s2",
    "spin ones": "s0 s1",
    "tilted": "s0 s1",
    "triangle": "s0 s2",
    "strings": "s0 s1 s3",
    "crossed ladder": "s1 s2",
    "fermion ring": "c0 c2",
    "hubbard": "c1 c3 c4",
    "bose chain": "b1",
    "three bosons": "b0 b2",
    "rabi": "b0 s1",
    "holstein": "c1 b0",
}


def assert_same_state(rho, exact, largest_error):
    """An uncut mode may have fewer levels than the exact state, if the others are all but empty."""
    assert rho.isherm
    assert rho.tr() == pytest.approx(1)
    levels = tuple(map(slice, rho.dims[0])) * 2
    kept = exact.full().reshape(exact.dims[0] * 2)[levels].reshape(rho.shape)
    assert 1 - kept.trace().real < largest_error / 5
    assert np.all(np.abs(rho.full() - kept) <= 4 * rho.stderr + 1e-9)
    assert rho.stderr.max() <= largest_error


@pytest.mark.parametrize("name", CASES)
def test_the_reduced_state_agrees_with_dense_matrices(name):
    case = CASES[name]
    H, settings = case.lazy()
    region = case.region(REGIONS[name])
    rho = pmr.thermal_ptrace(region, H, case.beta, target_tol=0.005, **settings, **RUN)
    assert_same_state(rho, case.reduced(REGIONS[name]), 0.005)


@pytest.mark.parametrize("name", ["triangle", "hubbard", "fermion ring"])
def test_worldlines_measure_the_reduced_state_too(name):
    case = CASES[name]
    (H, settings), region = case.lazy(), case.region(REGIONS[name])
    settings |= {"method": "worldline", "target_tol": 0.006}
    rho = pmr.thermal_ptrace(region, H, case.beta, **settings, **RUN)
    assert_same_state(rho, case.reduced(REGIONS[name]), 0.006)


@pytest.mark.parametrize("name", CASES)
def test_the_renyi_entropy_agrees_with_dense_matrices(name):
    case = CASES[name]
    H, settings = case.lazy()
    region = case.region(REGIONS[name])
    found = pmr.thermal_renyi_entropy(region, H, case.beta, target_tol=0.012, **settings, **RUN)
    assert abs(found - case.renyi(REGIONS[name])) <= 4 * found.stderr <= 0.048


def test_fermions_apart_are_not_the_spins_that_stand_for_them():
    def chain(x):
        hop = sum(x.c(i).dag() * x.c(i + 1) for i in range(3))
        return hop + hop.dag()

    case = Case(chain, 4.0, fermions=4)
    H, region, exact = case.lazy()[0], case.region("c0 c3"), case.renyi("c0 c3")
    as_spins = -math.log((-4 * H.to_qobj()).expm().unit().ptrace([0, 3]).purity())
    found = pmr.thermal_renyi_entropy(region, H, 4, target_tol=0.01, **RUN)
    assert abs(found - exact) <= 4 * found.stderr < abs(as_spins - exact) / 2
    rho = pmr.thermal_ptrace(region, H, 4, target_tol=0.005, **RUN)
    assert_same_state(rho, case.reduced("c0 c3"), 0.005)


def test_a_purity_too_small_for_one_swap_agrees_with_free_fermions():
    size, beta = 32, 1.0
    hop = sum(pmr.local(qt.sigmap(), i) * pmr.local(qt.sigmam(), i + 1) for i in range(size - 1))
    levels, states = np.linalg.eigh(np.eye(size, k=1) + np.eye(size, k=-1))
    filled = np.linalg.eigvalsh(states[:24] / (1 + np.exp(beta * levels)) @ states[:24].T)
    found = pmr.thermal_renyi_entropy(range(24), hop + hop.dag(), beta, target_tol=0.06, **RUN)
    assert abs(found + np.log(filled**2 + (1 - filled) ** 2).sum()) <= 4 * found.stderr <= 0.24


def test_modes_outside_the_region_may_be_a_bath():
    def spins(x):
        return 0.6 * x.s(0, X) + 0.5 * x.s(1, X) - 0.4 * x.s(0, Z) * x.s(1, Z)

    def with_mode(x):
        return spins(x) + 1.1 * x.b(0).dag() * x.b(0) + 0.7 * x.s(0, Z) * (x.b(0) + x.b(0).dag())

    case = Case(with_mode, 2.0, levels=(30,), spins=(2, 2))
    peak = qt.UnderDampedEnvironment(T=0.5, lam=0.7 * math.sqrt(2.2), gamma=1e-6, w0=1.1)
    settings = {"baths": [(peak, pmr.local(Z, 0))], **RUN}
    found = pmr.thermal_renyi_entropy([0], spins(Lazy()), 2, target_tol=0.006, **settings)
    assert abs(found - case.renyi("s0")) <= 4 * found.stderr <= 0.024
    rho = pmr.thermal_ptrace([0], spins(Lazy()), 2, target_tol=0.005, **settings)
    assert_same_state(rho, case.reduced("s0"), 0.005)


def test_qutip_takes_the_state_of_a_mode_as_it_is():
    b = Lazy().b(0)
    rho = pmr.thermal_ptrace([b], b.dag() * b + 0.8 * (b + b.dag()), 2, target_tol=0.004, **RUN)
    shift, x = qt.displace(30, -0.8), np.linspace(-3, 3, 21)
    exact = shift * qt.thermal_dm(30, 1 / math.expm1(2)) * shift.dag()
    assert np.abs(qt.wigner(rho, x, x) - qt.wigner(exact, x, x)).max() < 0.02
    assert qt.entropy_vn(rho) == pytest.approx(qt.entropy_vn(exact), abs=0.1)
    assert_same_state(rho, exact, 0.004)


def test_a_large_site_is_sampled_in_its_own_basis():
    a = qt.destroy(24)
    H = a.dag() * a + 0.1 * (a + a.dag()) ** 4 - 0.5j * (a - a.dag())
    rho = pmr.thermal_ptrace([0], H, 1, target_tol=0.003, **RUN)
    assert_same_state(rho, (-H).expm().unit(), 0.003)


@pytest.mark.quick
def test_shapes_follow_qutip():
    H = qt.tensor(X, qt.qeye(1), qt.jmat(1, "z")) + 0.5 * qt.tensor(Y, qt.qeye(1), qt.qeye(3))
    states = pmr.thermal_ptrace([2, 1, 0, 2], H, [0, 1], target_tol=0.01, **RUN)
    assert [rho.dims for rho in states] == [H.dims] * 2
    assert_same_state(states[0], qt.qeye(H.dims[0]) / 6, 0.01)
    assert_same_state(pickle.loads(pickle.dumps(states[1])), (-H).expm().unit(), 0.01)
    assert not hasattr(2 * states[1], "stderr")
    assert pmr.thermal_ptrace([1], H, 1) == qt.qeye(1)
    entropies = pmr.thermal_renyi_entropy([pmr.local(Z, "apart")], X, [0, 1], **RUN)
    assert np.all(np.abs(entropies - math.log(2)) <= 4 * entropies.stderr)
    assert np.all(entropies.stderr < 0.01)


@pytest.mark.quick
@pytest.mark.parametrize("function", [pmr.thermal_ptrace, pmr.thermal_renyi_entropy])
def test_a_bad_region_is_refused(function):
    with pytest.raises(ValueError, match="region is empty"):
        function([], X, 1)
    with pytest.raises(ValueError, match=r"region\[1\] is 3, and H has no site"):
        function([0, 3], X, 1)
    with pytest.raises(ValueError, match="multiple of the identity"):
        function([qt.qeye(2)], X, 1)
    with pytest.raises(TypeError, match="region must be a sequence"):
        function(None, X, 1)


@pytest.mark.quick
def test_what_cannot_be_served_is_refused():
    H = sum(pmr.local(X, i) for i in range(8))
    with pytest.raises(ValueError, match="256 states"):
        pmr.thermal_ptrace(range(8), H, 1)
    with pytest.raises(ValueError, match='Use method="auto"'):
        pmr.thermal_renyi_entropy([0], H, 1, method="walk")
