"""Textbook samplers that each know one model: the yardsticks of beside_specialists.py.

They share no code with the package. Each returns the energy, its error, and the CPU seconds of
measuring, which leave out compilation and warm-up.
"""

# In compiled code, Numba's own generator is reached through NumPy's legacy functions.
# ruff: noqa: NPY002

import time

import numpy as np
from numba import njit


@njit
def _seed(seed):
    np.random.seed(seed)


def _measure(advance, seconds, seed):
    """`advance(n)` takes n sweeps and returns their mean energy. A fifth more goes on warm-up."""
    _seed(seed)
    advance(1)
    start, sweeps = time.process_time(), 0
    while time.process_time() - start < seconds / 5:
        advance(10)
        sweeps += 10
    start = time.process_time()
    bins = np.array([advance(1 + 5 * sweeps // 64) for _ in range(64)])
    return bins.mean(), bins.std(ddof=1) / 8, time.process_time() - start


@njit
def _jq_sweeps(count, spin, string, flipped, length, sites, parts, cumulative, beta):
    """A sweep is a diagonal update, which also links the vertices, and then a flip of the loops."""
    total, weight = 0.0, beta * cumulative[-1]
    link = np.empty(8 * len(string), np.int32)
    first, last = np.empty(len(spin), np.int32), np.empty(len(spin), np.int32)
    n, bonds = np.sum(string[: length[0]] >= 0), np.sum(parts == 1)
    share = cumulative[bonds - 1] / cumulative[-1]
    for _ in range(count):
        size = length[0]
        first[:] = -1
        for p in range(size):
            op = string[p]
            if op < 0:
                if np.random.random() * (size - n) < weight:
                    u = np.random.random()
                    if u < share:
                        op = int(u / share * bonds)
                    else:
                        op = bonds + int((u - share) / (1 - share) * (len(parts) - bonds))
                    s = sites[op]
                    if spin[s[0]] != spin[s[1]] and spin[s[2]] != spin[s[3]]:
                        string[p], n = op, n + 1
            elif (
                not flipped[2 * p]
                and not flipped[2 * p + 1]
                and np.random.random() * weight < size - n + 1
            ):
                string[p], n = -1, n - 1
            op = string[p]
            for half in range(2):
                v = 8 * p + 4 * half
                if op < 0 or half >= parts[op]:
                    link[v] = link[v + 2] = -1
                    continue
                for k in range(2):
                    i = sites[op, 2 * half + k]
                    spin[i] ^= flipped[2 * p + half]
                    if first[i] < 0:
                        first[i] = v + k
                    else:
                        link[v + k], link[last[i]] = last[i], v + k
                    last[i] = v + k + 2
        for i in range(len(spin)):
            if first[i] >= 0:
                link[first[i]], link[last[i]] = last[i], first[i]
        for start in range(0, 8 * size, 2):
            if link[start] >= 0:
                flip, v = int(np.random.random() < 0.5), start
                while True:
                    flipped[v >> 2] ^= flip
                    after = link[v ^ 1]
                    link[v] = link[v ^ 1] = -1 - flip
                    v = after
                    if v == start:
                        break
        for i in range(len(spin)):
            spin[i] ^= int(np.random.random() < 0.5 if first[i] < 0 else link[first[i]] == -2)
        if 1.25 * n > size:
            length[0] = min(int(1.3 * n) + 10, len(string))
        total -= n / beta
    return total / count


def j_q(size, J, beta, seconds=10.0, seed=1):
    """H = −J Σ P − Σ P P, with P = ¼ − Sᵢ·Sⱼ on a periodic square, by SSE with operator loops."""

    def at(x, y):
        return x % size * size + y % size

    cells = [
        (at(x, y), at(x + 1, y), at(x, y + 1), at(x + 1, y + 1)) for x, y in np.ndindex(size, size)
    ]
    single = [row for a, b, c, _ in cells for row in ((a, b, a, b), (a, c, a, c))]
    double = [row for a, b, c, d in cells for row in ((a, b, c, d), (a, c, b, d))]
    sites, parts = np.array(single + double, np.int32), np.repeat([1, 2], len(single))
    cumulative = np.cumsum(np.where(parts == 1, J / 2, 1 / 4))
    room = int(3 * beta * size**2 * (1 + 2 * J)) + 100
    spin = np.random.default_rng(seed).integers(0, 2, size**2).astype(np.int8)
    state = spin, np.full(room, -1, np.int32), np.zeros(2 * room, np.int8), np.array([room // 3])
    return _measure(lambda n: _jq_sweeps(n, *state, sites, parts, cumulative, beta), seconds, seed)


@njit
def _line_sweeps(count, n, kinks, used, coupling, detuning, drive, beta):
    """Row 0 of `kinks` holds the times in order, row 1 the sites, row 2 the changes of n."""
    total, fresh = 0.0, np.empty_like(kinks)
    cuts, action, old = np.empty(4096), np.empty(4096), np.empty(4096, np.int8)
    for _ in range(count):
        for i in range(len(n)):
            field, state, now, pieces = -detuning, n[i], 0.0, 0
            for j in range(len(n)):
                field += coupling[i, j] * n[j]
            ahead = np.random.exponential() / drive
            action[0], old[0] = 0.0, state
            for k in range(used[0] + 1):
                until = kinks[0, k] if k < used[0] else beta
                own = k < used[0] and kinks[1, k] == i
                while ahead < until or own:
                    at = min(ahead, until)
                    if ahead < until:
                        ahead += np.random.exponential() / drive
                    else:
                        state, own = 1 - state, False
                    action[pieces] += field * (at - now)
                    cuts[pieces], now, pieces = at, at, pieces + 1
                    action[pieces], old[pieces] = 0.0, state
                action[pieces] += field * (until - now)
                now = until
                if k < used[0]:
                    field += coupling[i, int(kinks[1, k])] * kinks[2, k]
            if pieces:
                action[0] += action[pieces]
            for piece in range(max(pieces, 1)):
                old[piece] = np.random.random() * (1 + np.exp(action[piece])) < 1
            old[pieces] = n[i] = old[0]
            size = piece = 0
            for k in range(used[0] + 1):
                until = kinks[0, k] if k < used[0] else beta
                while piece < pieces and cuts[piece] <= until:
                    if old[piece + 1] != old[piece]:
                        fresh[0, size], fresh[1, size] = cuts[piece], i
                        fresh[2, size], size = old[piece + 1] - old[piece], size + 1
                    piece += 1
                if k < used[0] and kinks[1, k] != i:
                    fresh[0, size], fresh[1, size], fresh[2, size] = until, kinks[1, k], kinks[2, k]
                    size += 1
            used[0] = size
            kinks[:, :size] = fresh[:, :size]
        fields = np.full(len(n), -detuning)
        for j in range(len(n)):
            if n[j]:
                fields += coupling[j]
        diagonal = np.sum(n * (fields - detuning)) / 2
        for k in range(used[0]):
            j, change = int(kinks[1, k]), kinks[2, k]
            diagonal += change * fields[j] * (1 - kinks[0, k] / beta)
            for other in range(len(n)):
                fields[other] += change * coupling[j, other]
        total += diagonal - used[0] / beta
    return total / count


def rydberg(coupling, detuning, beta, seconds=10.0, seed=1):
    """H = Σ X/2 − detuning Σ n + Σ V n n over pairs, by flipping the pieces of one line."""
    size = len(coupling)
    state = np.zeros(size, np.int8), np.zeros((3, int(size * (beta + 10)))), np.zeros(1, np.int64)
    return _measure(lambda n: _line_sweeps(n, *state, coupling, detuning, 0.5, beta), seconds, seed)


@njit(inline="always")
def _memory(lag, omega, beta):
    return (np.exp(-omega * lag) + np.exp(-omega * (beta - lag))) / (1 - np.exp(-omega * beta))


@njit
def _site_action(times, hops, count, site, a, b, omega, beta):
    """The memory between a site's kinks and a further rise at a and fall at b."""
    total = _memory(0.0, omega, beta) - _memory(abs(a - b), omega, beta)
    for bond in (site, site + 1):
        for k in range(count[bond]):
            t, rise = times[bond, k], hops[bond, k] if bond == site else -hops[bond, k]
            total += rise * (_memory(abs(t - a), omega, beta) - _memory(abs(t - b), omega, beta))
    return total


@njit
def _look(n, times, hops, count, site, at, beta):
    """A site's filling just after `at`, and the time from then to its next kink."""
    state, room = n[site], beta
    for bond in (site, site + 1):
        for k in range(count[bond]):
            if times[bond, k] <= at:
                state += hops[bond, k] if bond == site else -hops[bond, k]
            if times[bond, k] != at:
                room = min(room, (times[bond, k] - at) % beta)
    return state, room


@njit
def _holstein_sweeps(sweeps, n, times, hops, count, g, omega, beta):
    """Bond k joins sites k - 1 and k, and a hop of +1 goes to the right."""
    size, total, strength = len(n), 0.0, (g / omega) ** 2
    reach = 1 / (1 + 2 * g * g / omega) + 0.2
    for _ in range(sweeps):
        for _ in range(int(2 * size * beta)):
            bond, insert = 1 + np.random.randint(size - 1), np.random.random() < 0.5
            m = count[bond]
            if insert:
                a, length = np.random.random() * beta, np.random.exponential() * reach
                left, room = _look(n, times, hops, count, bond - 1, a, beta)
                right, more = _look(n, times, hops, count, bond, a, beta)
                if left == right or length >= min(room, more):
                    continue
                b, hop = (a + length) % beta, left - right
            else:
                if m < 2:
                    continue
                k = np.random.randint(m)
                a, hop, length, other = times[bond, k], hops[bond, k], beta, k
                for j in range(m):
                    if j != k and (times[bond, j] - a) % beta < length:
                        length, other = (times[bond, j] - a) % beta, j
                b = times[bond, other]
                room = _look(n, times, hops, count, bond - 1, a, beta)[1]
                if length > min(room, _look(n, times, hops, count, bond, a, beta)[1]):
                    continue
                for j in (max(k, other), min(k, other)):
                    m -= 1
                    times[bond, j], hops[bond, j] = times[bond, m], hops[bond, m]
                count[bond] = m
            rise, fall = (a, b) if hop > 0 else (b, a)
            action = _site_action(times, hops, count, bond, rise, fall, omega, beta)
            action += _site_action(times, hops, count, bond - 1, fall, rise, omega, beta)
            ratio = np.exp(length / reach - strength * action) * beta * reach / (m + 2)
            accepted = np.random.random() < (ratio if insert else 1 / ratio)
            if accepted == insert:
                times[bond, m], hops[bond, m], times[bond, m + 1], hops[bond, m + 1] = (
                    a,
                    hop,
                    b,
                    -hop,
                )
                count[bond] = m + 2
            if accepted and b < a:
                n[bond] += hop if insert else -hop
                n[bond - 1] -= hop if insert else -hop
        cold = np.exp(-omega * beta)
        energy = size * omega * cold / (1 - cold) - g * g / omega * n.sum() - count.sum() / beta
        for site in range(size):
            at = np.concatenate((times[site, : count[site]], times[site + 1, : count[site + 1]]))
            rises = np.concatenate((hops[site, : count[site]], -hops[site + 1, : count[site + 1]]))
            for j in range(len(at)):
                for k in range(j + 1):
                    x = abs(at[j] - at[k]) / beta
                    near = np.exp(-omega * beta * x)
                    far = np.exp(-omega * beta * (1 - x))
                    slope = -omega * (x * near + (1 - x) * far + (near + far) * cold / (1 - cold))
                    energy += strength * rises[j] * rises[k] * slope / (1 - cold) / (1 + (j == k))
        total += energy
    return total / sweeps


def holstein(size, fermions, g, omega, beta, seconds=10.0, seed=1):
    """H = −Σ (c†c + h.c.) + ω Σ b†b + g Σ n (b + b†) on an open chain, phonons integrated out."""
    n = np.zeros(size, np.int64)
    n[((np.arange(fermions) + 0.5) * size / fermions).astype(int)] = 1
    room = int(4 * beta) + 50
    state = (
        n,
        np.zeros((size + 1, room)),
        np.zeros((size + 1, room), np.int64),
        np.zeros(size + 1, np.int64),
    )
    return _measure(lambda k: _holstein_sweeps(k, *state, g, omega, beta), seconds, seed)


def van_der_waals(size, radius):
    """(radius / r)⁶ between all pairs of an open square array."""
    x, y = np.divmod(np.arange(size * size), size)
    squared = (x[:, None] - x) ** 2 + (y[:, None] - y) ** 2
    return np.divide(radius**6, squared**3.0, out=np.zeros(squared.shape), where=squared > 0)
