"""Adaptive MIPS, written from docs/adaptive.md alone: plain, dense and slow.

Read it beside the page, whose steps, symbols and numbers it keeps. Tables are rounds x items.
A pair of sides is an array (below, above), so the page's plus-or-minus is SIGN.
It leaves out a log with equal rewards or a handful, and what the page says of OBP's arguments.
"""

import itertools
import math
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy import integrate, optimize, special, stats

SIGN = np.array([-1.0, 1.0])
RANK, SCORE, AUDIENCE, HISTORY = range(4)


@dataclass
class Policy:
    probs: np.ndarray  # (n, A): what it shows in each round's own slot
    pooled: np.ndarray | None = None  # (n, A): the mixture over slots, if they are pooled
    ranks: np.ndarray | None = None  # (n, A): from 0, or -1 off the list; None for a table
    scores: np.ndarray | None = None  # (n, A): of factors

    @property
    def pi(self):
        return self.probs if self.pooled is None else self.pooled


@dataclass
class Log:
    x: np.ndarray  # (n, p)
    item: np.ndarray
    reward: np.ndarray
    categories: np.ndarray  # (A, features)
    vectors: dict  # feature -> (A, k)
    fold: np.ndarray
    u: np.ndarray
    v: np.ndarray
    shuffle: np.ndarray  # Round i gets the features of round shuffle[i]
    profile: np.ndarray  # The rounds of the profile
    cluster: np.ndarray | None = None
    exposure: np.ndarray | None = None  # b, if slots are pooled
    propensity: np.ndarray | None = None  # Used if there is no logging policy
    request: np.ndarray | None = None  # For lists, with the slot
    slot: np.ndarray | None = None
    user: np.ndarray | None = None  # With each round's user's fold, and its place in time
    user_fold: np.ndarray | None = None
    moment: np.ndarray | None = None

    def __post_init__(self):
        self.n, self.A = len(self.item), len(self.categories)
        self.r = np.asarray(self.reward, float)
        self.b = np.ones(self.n) if self.exposure is None else self.exposure
        groups = self.request if self.cluster is None else self.cluster
        self.clustered = groups is not None
        self.group = np.unique(groups if self.clustered else range(self.n), return_inverse=True)[1]
        self.G = self.group.max() + 1

    def logged(self, table):
        return table[np.arange(self.n), self.item]

    def se(self, psi):
        sums = np.bincount(self.group, psi - psi.mean())
        return math.sqrt(self.G / (self.G - 1) * np.sum(sums**2)) / self.n

    def design_effect(self, c):
        if not self.clustered or np.ptp(c) == 0:
            return 1.0
        effect = self.n**2 * self.se(c) ** 2 / np.sum((c - c.mean()) ** 2)
        return effect if effect > 1 + 3 * math.sqrt(2 / (self.G - 1)) else 1.0

    def effective_size(self, w):
        return ratio(w.sum() ** 2, np.sum(w**2)) / self.design_effect(w)


class Link:
    def __init__(self, r):
        zero = r == 0
        self.shares = r.min() >= 0 and (zero.mean() >= 0.3 or np.all(zero | (r == r.max())))
        self.origin, self.unit = (0.0, r.max()) if self.shares else (r.mean(), r.std() / 2)
        self.phi = self.scale(r).var() / self.V(self.scale(r).mean()) if self.shares else 4.0

    def scale(self, r):
        return (r - self.origin) / self.unit

    def unscale(self, y):
        return self.origin + self.unit * y

    def mu(self, eta):
        return special.expit(eta) if self.shares else eta

    def inverse(self, y, within=1e-9):
        return special.logit(np.clip(y, within, 1 - within)) if self.shares else y

    def V(self, mu):
        return mu * (1 - mu) if self.shares else np.ones_like(mu)

    def likelihood(self, y, eta):
        return y * eta - np.logaddexp(0, eta) if self.shares else -((y - eta) ** 2) / 2


def ratio(top, bottom):
    """top / bottom, and 0 where bottom is 0."""
    return np.where(bottom != 0, top / np.where(bottom != 0, bottom, 1), 0.0)[()]


def draw(probs, u):
    """Each round's first item whose cumulative probability exceeds u."""
    last = probs.shape[1] - 1 - np.argmax(probs[:, ::-1] > 0, axis=1)  # If rounding leaves none
    return np.minimum(np.sum(np.cumsum(probs, axis=1) <= u[:, None], axis=1), last)


# 1. The model of the features


def components(x, train):
    """z for every round. The training folds define the components."""
    x = x[:, np.ptp(x[train], axis=0) > 0]
    x = (x - x[train].mean(axis=0)) / x[train].std(axis=0)
    variance, axes = np.linalg.eigh(x[train].T @ x[train] / train.sum())
    kept = variance >= 1e-6
    scaled = x @ axes[:, kept] / np.sqrt(variance[kept])
    return np.column_stack([np.ones(len(x)), np.clip(scaled, -4, 4)])


def terms(log, train, z, items):
    """Each term's (L, z), when round i takes feature f from the item items[i, f]."""
    features = np.arange(log.categories.shape[1])
    categories, counts = log.categories[items, features], log.categories.max(axis=0) + 1
    found = [(np.ones((len(z), 1)), z)]
    for f in features:
        if f in log.vectors:  # Not centred, with variances over the training rounds
            spread = math.sqrt(log.vectors[f][log.item[train]].var(axis=0).sum())
            found.append((ratio(log.vectors[f][items[:, f]], spread), z))
        found.append((np.eye(counts[f])[categories[:, f]], z))
    if len(features) > 1 and math.prod(counts.tolist()) <= 10_000:
        cells = np.unique(log.categories, axis=0)  # A cell with no item would keep B = 0
        found.append((np.all(categories[:, None] == cells, axis=2).astype(float), z))
    return found


def fit_terms(link, y, design):
    """Each term's B, after 10 sweeps."""
    m, phi = len(y), link.phi
    eta = np.full(m, link.inverse(y.mean()))
    Bs = [np.zeros((L.shape[1], z.shape[1])) for L, z in design]
    taus = [np.r_[0.3, np.full(z.shape[1] - 1, 0.3 / z.shape[1])] for _, z in design]
    for _ in range(10):
        freedom = 0.0
        for (L, z), B, tau in zip(design, Bs, taus, strict=True):
            mu = link.mu(eta)
            W = link.V(mu) / phi
            h = (W @ L**2)[:, None]
            R = L.T @ (z * (y - mu)[:, None]) / phi - B / tau
            S = R / (h + 1 / tau)
            delta = np.sum(L @ S * z, axis=1)
            step = ratio(np.sum(R * S), W @ delta**2 + np.sum(S**2 / tau))
            if link.shares and step * np.abs(delta).max() > 2.5:
                step = 2.5 / np.abs(delta).max()
            B += step * S
            eta += step * delta
            d, s = np.sum(h / (h + 1 / tau), axis=0), np.sum(B**2, axis=0)
            tau[0] = (s[0] + 0.03) / (d[0] + 1)
            tau[1:] = (s[1:].sum() + 0.01 / z.shape[1]) / (d[1:].sum() + 1)
            freedom += d.sum()
        if not link.shares:
            phi = max(np.sum((y - eta) ** 2) / max(m - freedom, m / 10), 1e-4)
    return Bs


def model_of_features(log, link):
    """o for every round and item, and at the logged items with all or one feature shuffled."""
    own = np.tile(log.item[:, None], log.categories.shape[1])
    cases = [np.full_like(own, a) for a in range(log.A)] + [own[log.shuffle]]
    cases += [np.where(alone, own[log.shuffle], own) for alone in np.eye(own.shape[1], dtype=bool)]
    f = np.empty((log.n, len(cases)))
    for fold in np.unique(log.fold):
        test, train = log.fold == fold, log.fold != fold
        values = (log.r / log.b)[train]
        if np.ptp(values) == 0:
            f[test] = values[0]
            continue
        inner, z = Link(values), components(np.asarray(log.x, float), train)
        y = inner.scale(values)
        Bs = fit_terms(inner, y, terms(log, train, z[train], own[train]))
        for column, items in enumerate(cases):
            design = zip(terms(log, train, z[test], items[test]), Bs, strict=True)
            eta = inner.inverse(y.mean()) + sum(np.sum(L @ B * Z, axis=1) for (L, Z), B in design)
            f[test, column] = inner.unscale(inner.mu(eta))
    o = link.inverse(link.scale(f), within=0.5 / log.n)
    return o[:, : log.A], o[:, log.A], o[:, log.A + 1 :]


# 2. The policies' opinions


def opinions(log, candidates, logging):
    """The columns, as rounds x items x columns, and their kinds."""

    def like(q):
        return np.log1p(log.A * q) / math.log1p(log.A)

    columns, likings = [], []
    roles = [(policy, True) for policy in candidates] + ([(logging, False)] if logging else [])
    for policy, is_candidate in roles:
        if policy.ranks is None:
            liking = like(policy.pi)
        else:
            listed, K = policy.ranks >= 0, policy.ranks.max() + 1
            liking = listed * (1 - ratio(np.log1p(np.maximum(policy.ranks, 0)), math.log1p(K)))
            columns.append((0.5 * listed, RANK))
        if policy.scores is not None:
            e = policy.scores - policy.scores.mean(axis=1, keepdims=True)
            s = policy.scores.std(axis=1, keepdims=True)
            columns.append((np.arcsinh(ratio(e, s)) / 3, SCORE))
            columns.append((np.clip(ratio(e, s.mean()), -6, 6) * 0.25, SCORE))
        columns.append((liking, RANK))
        columns.append((np.tile(like(policy.pi.mean(axis=0)), (log.n, 1)), AUDIENCE))
        if is_candidate and logging:
            columns.append((liking * 0.6 * np.maximum(0, 1 - 2 * like(logging.pi)), RANK))
        likings.append(liking)
    columns.append((np.max(likings, axis=0), RANK))
    return np.stack([c for c, _ in columns], axis=2), np.array([kind for _, kind in columns])


def history(log):
    """Each round's activity, and its kinship with each item. None if there is none."""
    liked, items = log.r > log.r.mean(), np.eye(log.A)[log.item]
    before = (log.user[:, None] == log.user) & (log.moment[:, None] > log.moment) & liked
    if not (size := before.sum(axis=1)).any():
        return None
    counts, kinship = before @ items, np.zeros((log.n, log.A))
    for fold in np.unique(log.user_fold):
        own = log.user_fold == fold
        X = np.array([items[liked & (log.user == u)].any(axis=0) for u in set(log.user[~own])])
        X = X[X.sum(axis=1) > 1]
        scaled = ratio(X / np.sqrt(X.sum(axis=1, keepdims=True)), X.sum(axis=0) ** 0.25)
        _, values, right = np.linalg.svd(scaled, full_matrices=False)
        v = right[:16].T * values[:16]
        squares = np.sum(v**2, axis=1, keepdims=True)
        v /= np.sqrt(squares + squares[X.any(axis=0)].mean())
        kinship[own] = ratio(
            counts[own] @ (v @ v.T * (1 - np.eye(log.A))), np.sqrt(size[own, None])
        )
    return np.log1p(size), kinship


# 3. The regression on them


def posterior_mode(link, X, offset, y, weight, variances):
    """The mode by damped Newton steps, and minus the log likelihood's Hessian there."""

    def objective(theta):
        return weight @ link.likelihood(y, offset + X @ theta) - np.sum(theta**2 / variances) / 2

    theta = np.zeros(X.shape[1])
    converged = False
    for _ in range(200):
        mu = link.mu(offset + X @ theta)
        H = X.T @ (X * (weight * link.V(mu))[:, None])
        if converged:
            return theta, H
        gradient = X.T @ (weight * (y - mu)) - theta / variances
        step = np.linalg.solve(H + np.diag(1 / variances), gradient)
        converged = np.abs(step).max() < 1e-9  # This last step squares the error
        while gradient @ step > 1e-6 and objective(theta + step) < objective(theta):
            step /= 2
        theta = theta + step
    raise ArithmeticError("Newton's method did not converge")


def regression(log, link, candidates, logging):
    """What the candidates share: q, the odds O, M, each one's sigma, and the importances."""
    o, o_shuffled, o_one_shuffled = model_of_features(log, link)
    columns, kinds = opinions(log, candidates.values(), logging)
    o_bar = link.inverse(link.scale(log.r.mean()), within=0.5 / log.n)
    plain, T0 = [np.ones_like(o), o - o_bar, (o - o_bar) ** 2], [25, 0.03, 0.001]
    if past := history(log):
        plain, T0 = [*plain, past[0][:, None] + 0 * o], [*T0, 1]
        columns, kinds = np.dstack([columns, past[1]]), np.r_[kinds, HISTORY]
    table, p = np.dstack([*plain, columns]), len(plain)
    X, offset, y = log.logged(table), log.logged(o), link.scale(log.r / log.b)

    eps = y - link.mu(offset)
    phi = link.phi if link.shares else max(np.mean(eps**2), 1e-4)
    if log.clustered:
        phi *= max(1, ratio(np.sum(np.bincount(log.group * log.A + log.item, eps) ** 2), eps @ eps))
    weight = log.b / phi

    skill = weight @ (link.likelihood(y, offset) - link.likelihood(y, o_shuffled)) / 2
    P = max(-2.5, 2 - max(0, skill) / 7)

    def variances(scales):  # A scale is a standard deviation
        return np.r_[T0, scales[kinds] ** 2]

    def evidence(T):  # Of the first len(T) coefficients
        H_, g_ = H[: len(T), : len(T)], g[: len(T)]
        fit = g_ @ np.linalg.solve(H_ + np.diag(1 / T), g_)
        return (fit - np.linalg.slogdet(np.eye(len(T)) + np.diag(T) @ H_)[1]) / 2

    theta, H = posterior_mode(link, X, offset, y, weight, variances(np.ones(4)))
    g = H @ theta + theta / variances(np.ones(4))
    grid = np.array(list(itertools.product([0.1, 0.35, 1.1, 2.8], repeat=4)))
    prior = grid[:, RANK] ** (0.4 * P)
    joint = np.log(prior / prior.sum()) + [evidence(variances(scales)) for scales in grid]
    odds = P + special.logsumexp(joint) - evidence(np.array(T0))
    T = variances(np.exp(special.softmax(joint) @ np.log(grid)))

    q = np.empty_like(o)
    for fold in np.unique(log.fold):
        test, train = log.fold == fold, log.fold != fold
        theta, _ = posterior_mode(link, X[train], offset[train], y[train], weight[train], T)
        null, _ = posterior_mode(link, X[train, :p], offset[train], y[train], weight[train], T[:p])
        share = special.expit(odds) ** 0.6
        theta = share * theta
        theta[:p] += (1 - share) * null
        q[test] = link.unscale(link.mu(o[test] + table[test] @ theta))

    def means(items):
        return columns[log.profile, items[log.profile]].mean(axis=0)

    C = np.linalg.inv(H + np.diag(1 / T))
    theta, C = (C @ g)[p:], C[p:, p:]
    at_logged, at_random = X[:, p:].mean(axis=0), means((log.v * log.A).astype(int))
    at = {name: means(draw(policy.pi, log.v)) for name, policy in candidates.items()}
    everyone = [*at.values(), at_logged] + ([means(draw(logging.pi, log.v))] if logging else [])
    delta = {name: m - at_logged for name, m in at.items()}
    return SimpleNamespace(
        q=q,
        odds=odds,
        M=max(abs(theta @ (m - at_random)) for m in everyone),
        sigma={name: math.sqrt(d @ C @ d) for name, d in delta.items()},
        kappa={
            k: share * ratio(d @ (np.diag(T[p:]) - C) @ d, d**2 @ T[p:]) for k, d in delta.items()
        },
        importance=np.mean((offset[:, None] - o_one_shuffled)[log.profile] ** 2, axis=0),
    )


# 4. The correction by features


def weights_by_features(log, policy, logging, importance):
    """The steady features, their weights w, the unsupported probability U, and any fine weights."""

    def alike(features):  # Items x items
        categories = log.categories[:, features]
        return np.all(categories[:, None] == categories, axis=2).astype(float)

    def weights(features):
        return log.logged(ratio(policy.pi @ alike(features), logging.pi @ alike(features)))

    def grown(used, least):
        for f in tried:
            matters = f not in used and importance[f] >= 0.02 * importance.sum()
            if matters and log.effective_size(weights([*used, f])) >= least:
                used = [*used, f]
        return used

    tried = np.argsort(-importance, kind="stable")[:6].tolist()
    used = grown([], max(100, 0.05 * log.n))
    used = used or [max(tried, key=lambda f: log.effective_size(weights([f])))]
    U = np.mean(np.sum(policy.pi * (logging.pi @ alike(used) == 0), axis=1))
    fine = grown(used, 100)
    return tuple(sorted(used)), weights(used), U, None if fine == used else weights(fine)


def correction_by_features(log, t, d, e, w):
    wb, we = w * log.b, w * e
    shift = we.sum() / wb.sum()
    psi_s = (we - shift * wb) / wb.mean()
    se_s, se_f = log.se(psi_s), log.se(d + psi_s)
    N = wb.sum() ** 2 / np.sum(wb**2) / max(log.design_effect(wb), log.design_effect(we))
    noise = max(se_s**2, e.var() / N)
    trusted = ratio(shift**3, shift**2 + 2 * noise)

    k, j = w.max() * log.design_effect(wb) / log.n, max(0, 1 - wb.mean())
    heavy, short = k / (wb.mean() + k), j / (wb.mean() + j)
    typical, sd, ends = we @ wb / (wb @ wb), e.std(), np.array([e.min(), e.max()])
    skew = ratio(np.mean((e - e.mean()) ** 3), e.var())
    reach = np.minimum(SIGN * skew, np.abs(ends - e.mean()))
    rare = heavy * np.maximum(0, reach - sd)
    if_heavy = SIGN * heavy * (np.clip(typical + SIGN * sd, *ends) - shift)
    if_short = SIGN * short * (np.clip(typical + SIGN * sd / 2, *ends) - shift)
    unseen = np.max([if_heavy, if_short, rare], axis=0)
    margin = rare + t * np.sqrt(se_f**2 + unseen**2)
    allowance = np.maximum(0, (margin / t) ** 2 - se_f**2 + noise - se_s**2)
    return SimpleNamespace(shift=shift, trusted=trusted, psi=psi_s, N=N, allowance=allowance)


def refine(log, link, t, d, e, by_features, fine):
    k = stratum(log, link, e, 1.0, d.mean(), fine, False)
    s = 0.04
    heard = 1 - 1 / (1 + s**2 * k.size * link.V(k.level))
    by_features.shift, by_features.trusted = (
        link.unit * (posterior(link, t, k, c, s)[0] - k.level)
        for c in (by_features.shift, by_features.trusted)
    )
    by_features.psi = (1 - heard) * by_features.psi + heard * k.psi


# 5. The correction by items


def masses_and_levels(log, policy, logging, q, draws, d):
    """omega, and for each stratum with mass: (m, l, omega within it, whether it is unreached)."""
    n, b, rows = log.n, log.b, np.arange(log.n)[:, None]
    worth = n * min(1, np.mean(log.r != 0) / 0.05)
    bounds = list(itertools.pairwise([0, worth / 1000, worth / 100, worth / 10, np.inf]))
    if logging:
        table = ratio(policy.pi, logging.pi)  # 0, and so in no stratum, where pi_0 is 0
        omega, drawn = log.logged(table), table[rows, draws]
    else:
        omega = ratio(log.logged(policy.pi), 0 if log.propensity is None else log.propensity)
    omegas = np.array([omega * ((low < omega) & (omega <= high)) for low, high in bounds])
    if logging:
        inside = np.array([b[:, None] * ((low < drawn) & (drawn <= high)) for low, high in bounds])
        m, doubt = inside.mean(axis=(1, 2)), np.zeros(4)
        level = ratio(np.mean(inside * q[rows, draws], axis=(1, 2)), m)
    else:
        m, doubt = omegas.mean(axis=1), np.sum(omegas**2, axis=1) / n**2
        level = ratio(omegas @ log.logged(q), omegas.sum(axis=1))
        gain = min(1 - m.sum(), 2 * math.sqrt(doubt.sum()))
        m = np.maximum(0, m + gain * ratio(doubt, doubt.sum()))
        m /= max(1, m.sum())
    left = 1 - m.sum()
    m, level, doubt = np.r_[m, left], np.r_[level, d.mean()], np.r_[doubt, left**2]
    omegas = np.vstack([omegas, np.zeros(n)])
    kept = m > 1e-12  # A stratum with no mass is dropped, and takes none of the gap
    m, level, doubt, omegas = m[kept], level[kept], doubt[kept], omegas[kept]
    level += (d.mean() - m @ level) * ratio(doubt, doubt.sum()) / m
    return omega, zip(m, level, omegas, np.flatnonzero(kept) == 4, strict=True)


def stratum(log, link, e, m, level, omega, unreached):
    """What a stratum's logged rounds say."""
    k = SimpleNamespace(m=m, level=link.scale(level), unreached=unreached)
    if not omega.any():
        k.size, k.rounds, k.seen, k.psi = 0.0, 0.0, k.level, np.zeros(log.n)
        return k
    error = omega @ e / (omega @ log.b)
    k.psi = (omega * e - error * omega * log.b) / np.mean(omega * log.b)
    k.rounds = log.effective_size(omega * log.b)
    k.seen = k.level + error / link.unit
    events, usual = max(0, k.rounds - 1), e.var() / link.unit**2
    if link.shares:
        k.seen = np.clip(k.seen, 0, 1)
        events, usual = events * min(1, link.V(k.seen) / link.phi), link.phi
    spread = k.rounds * log.se(k.psi) ** 2 / link.unit**2 / (link.V(k.seen) or 1)
    k.size = k.rounds * (events + 10) / (events * spread + 10 * usual)
    return k


def posterior(link, t, k, shift, s):
    """A stratum's posterior mean and ends, on the link's scale."""
    middle, tail = link.inverse(k.level + shift / link.unit), special.ndtr(-t)

    # In z, where eta = middle + s sinh(z), the prior has width 1 and tails like exp(-4 |z|).
    def eta(z):
        return middle + s * math.sinh(z)

    def log_density(z):
        prior = -2.5 * math.log1p(math.sinh(z) ** 2 / 4) + math.log(math.cosh(z))
        return k.size * link.likelihood(k.seen, eta(z)) + prior

    edges = np.array([0, 1, 2, 3, 4, 6, 8, 12, 20, 50], float)
    edges = np.union1d(-edges, edges)
    if k.size:  # Break points across the likelihood too, however narrow or far away it is
        peak = (k.seen * k.size + 0.5) / (k.size + 1) if link.shares else k.seen
        marks = link.inverse(peak) + edges / math.sqrt(k.size * link.V(peak))
        edges = np.union1d(edges, np.arcsinh((marks - middle) / s))
    top = max(log_density(z) for z in edges)

    def integral(a, b, times=lambda z: 1, epsabs=1e-14 * tail):
        def integrand(z):
            return math.exp(log_density(z) - top) * times(z)

        return integrate.quad(integrand, a, b, epsabs=epsabs, epsrel=1e-11, limit=200)[0]

    def end(edges, masses):  # Where the mass from edges[0] reaches the tail's
        i = np.searchsorted(np.cumsum(masses), tail * total)
        rest = tail * total - masses[:i].sum()
        z = optimize.brentq(
            lambda z: abs(integral(edges[i], z)) - rest, edges[i], edges[i + 1], xtol=1e-14
        )
        return link.mu(eta(z))

    pieces = list(itertools.pairwise(edges))
    masses = np.array([integral(a, b) for a, b in pieces])
    total = masses.sum()
    mean = sum(integral(a, b, lambda z: link.mu(eta(z)), 1e-13 * total) for a, b in pieces) / total
    return mean, np.array([end(edges, masses), end(edges[::-1], masses[::-1])])


def posterior_with_no_model(link, t, k, shift):
    if not k.size:
        return k.level + shift / link.unit, np.array([0.0, 1.0]) if link.shares else SIGN * np.inf
    if not link.shares:
        return k.seen, k.seen + SIGN * t / math.sqrt(k.size)
    a, b, tail = k.seen * k.size + 0.5, (1 - k.seen) * k.size + 0.5, special.ndtr(-t)
    lower = 0.0 if k.seen == 0 else stats.beta.ppf(tail, a, b)
    upper = 1.0 if k.seen == 1 else stats.beta.isf(tail, a, b)
    return a / (a + b), np.array([lower, upper])


# 6. The estimate and its interval


def rewards_range(r):
    return np.array([r.min(), r.max()])  # Shares that differ include a 0


def interval(log, link, t, d, by_features, strata, widths):
    """The interval for each stratum's width s, which is infinite with no model."""
    centre, sides, modelled, psi, counted = link.origin, np.zeros(2), 1.0, d, 0.0
    by_model = np.zeros(2)
    for k, s in zip(strata, widths, strict=True):
        if s == np.inf:
            mean, ends = posterior_with_no_model(link, t, k, by_features.shift)
        else:
            mean, ends = posterior(link, t, k, by_features.shift, s)
        if not link.shares:
            ends = np.clip(ends, *link.scale(rewards_range(log.r)))
        share = k.m / (1 + 1 / (s**2 * k.size * link.V(mean))) if k.size else 0.0
        centre += link.unit * k.m * mean
        margin = link.unit * k.m * np.abs(ends - mean)
        sides += margin**2 * share / k.m
        by_model = by_model + margin * math.sqrt(1 - share / k.m)
        modelled -= share
        psi = psi + share * k.psi
        counted += share**2 * log.se(k.psi) ** 2
    psi, sides = psi + modelled * by_features.psi, sides + by_model**2
    sides += t**2 * max(0, log.se(psi) ** 2 - counted) + t**2 * modelled**2 * by_features.allowance
    away = centre - log.r.mean()
    sides = np.sqrt(sides + (SIGN * away > 0) * (0.3 * t * modelled * away) ** 2)
    ends = centre + SIGN * sides
    return SimpleNamespace(centre=centre, ends=ends, se=sides.sum() / (2 * t), psi=psi)


def estimate_and_interval(log, link, t, model, name, d, by_features, strata, blind, U):
    """The estimate, the reported interval and what it rests on, before the range is applied."""

    def width(*parts):
        return math.sqrt(0.02**2 + np.sum(np.square(parts)) * special.expit(2 * model.odds))

    M, sigma, r_bar = model.M, model.sigma[name], log.r.mean()
    c = by_features.trusted * (1 - 0.5 * model.kappa[name])
    means = [k.m * posterior(link, t, k, c, width(0.1 * M))[0] for k in strata]
    value = link.unscale(sum(means))

    gain = link.inverse(link.scale(d.mean())) - link.inverse(link.scale(r_bar))
    s = math.hypot(width(0.6 * sigma + 1.2 * sigma**2, 0.3 * M * min(1, M / 1.5)), 0.15 * gain)
    s = math.sqrt(s**2 + 0.08**2 * special.expit(-2 * model.odds))
    s = math.hypot(s, 0.15) if link.shares and link.phi < 0.99 else s
    widths = [max(s, 2.5) if blind and k.unreached else s for k in strata]
    modelled = interval(log, link, t, d, by_features, strata, widths)
    free = interval(log, link, t, d, by_features, strata, [np.inf] * len(strata))

    free_holds, model_holds = (i.ends[0] <= r_bar <= i.ends[1] for i in (free, modelled))
    if free.se <= (1.25 if free_holds and not model_holds else 2) * modelled.se:
        free.ends = SIGN * np.maximum(SIGN * free.ends, SIGN * modelled.ends)
        return value, free, "log" if sum(k.m for k in strata if k.rounds < 5) <= 0.2 else "model"
    modelled.ends += U * (rewards_range(log.r) - modelled.centre)  # Se stays as it is
    return value, modelled, "model"


# Lists


def allow_for_leaving(log, value, centre, ends):
    """The estimate, the centre and the ends, times their factors F."""
    rewarded = np.zeros((log.request.max() + 1, log.slot.max() + 1))
    rewarded[log.request, log.slot] = log.r > 0
    c, counts = rewarded.mean(axis=0), rewarded.sum(axis=1)
    earlier, later = np.cumsum(c) - c, np.cumsum(c[::-1])[::-1] - c
    m, X = counts * (counts - 1) / 2, len(rewarded) * (c @ later)
    if X == 0 or log.r.mean() <= 0:  # F is 1 where it is undefined
        return value, centre, ends
    rho, e = m.sum() / X, math.sqrt(max(1, m @ m)) / X
    cascade = (1 - rho) * math.sqrt(X) > 3 and 1 - rho > 1.5 * e
    if cascade:
        s = (1 - rho) / (1 - rho * np.average(c, weights=later))
    else:
        most = len(rewarded) * sum(c[k] * (len(c) - 1 - k) for k in range(len(c)))
        s, e = 0.0, max(0, min(1 - rho + e, 1 - m.sum() / most))

    def F(v, s):
        if v <= 0:
            return 1.0
        s, gain = np.clip(s, 0, 1), v / log.r.mean()
        u = np.minimum(1, gain * c / np.maximum(1 - s * earlier, 1e-3))
        return u @ np.cumprod(np.r_[1, 1 - s * u[:-1]]) / np.minimum(1, gain * c).sum()

    def choices(v):
        return v * np.array([F(v, s), F(v, s - e) ** 0.7, F(v, s + e) ** (2 if cascade else 1)])

    ends = np.array([choices(ends[0]).min(), choices(ends[1]).max()])
    return value * F(value, s), centre * F(centre, s), ends


# 7. The lift and the verdict


def report(log, t, value, found):
    """The value and the lift, with their intervals."""
    r, r_bar, se_r, limits = log.r, log.r.mean(), log.se(log.r), rewards_range(log.r)
    value, centre, ends = (np.clip(a, *limits) for a in (value, found.centre, found.ends))
    if log.request is not None:
        value, centre, ends = allow_for_leaving(log, value, centre, ends)

    lift, h = value - r_bar, t * se_r
    se_psi, se_paired = log.se(found.psi), log.se(found.psi - r)
    S = math.sqrt(se_paired**2 + max(0, found.se**2 - se_psi**2))
    margins = np.hypot(ends - centre, h) * ratio(S, math.hypot(found.se, se_r))
    lower, upper = centre - r_bar + SIGN * margins
    lower = max(min(lower, lift), min(limits[0], ends[0]) - (r_bar + h))
    upper = min(max(upper, lift), max(limits[1], ends[1]) - (r_bar - h))

    relative = None
    if abs(r_bar) > h:
        m = np.array([lift - lower, upper - lift])  # From the lift to its final ends
        rho = np.sign(r_bar) * ratio((se_psi**2 - se_paired**2 - se_r**2) / 2, S * se_r)
        a, b, c = r_bar**2 - h**2, lift * abs(r_bar) - rho * m * h, lift**2 - m**2
        p = (b + SIGN * np.sqrt(np.maximum(0, b**2 - a * c))) / a  # a p^2 - 2 b p + c = 0
        relative = (lift / abs(r_bar), max(p[0], -1.0) if r.min() >= 0 else p[0], p[1])
    return {
        "value": value,
        "lower": min(ends[0], value),
        "upper": max(ends[1], value),
        "std_error": found.se,
        "lift": (lift, lower, upper, S),
        "relative_lift": relative,
    }


def verdict(log, lift, rests_on, w, U, N, omega):
    wb = w * log.b
    withheld = (
        U > 0.05
        or wb.mean() == 0
        or abs(wb.mean() + U - 1) > max(0.02, 4 * log.se(wb))
        or (rests_on == "model" and (abs(wb.mean() - 1) > 0.25 or N < 100))
        or np.all(np.abs(omega - 1) < 1e-9)
    )
    _, lower, upper, _ = lift
    return "cannot tell" if withheld or lower <= 0 <= upper else "better" if lower > 0 else "worse"


def whole_range(log, t, d):
    """The interval of a log that says nothing. Its influence is d."""
    ends = rewards_range(log.r)
    return SimpleNamespace(centre=d.mean(), ends=ends, se=np.ptp(ends) / (2 * t), psi=d)


def evaluate(log, candidates, logging, alpha=0.05, feature_weights=None):
    """Each candidate's value, lift and verdict, by its name."""
    t = stats.t.ppf(1 - alpha / 2, log.G - 1)
    link = Link(log.r)
    model = regression(log, link, candidates, logging)
    e = log.r - log.b * log.logged(model.q)
    J = min(32, max(4, 131_072 // log.n))
    # A propensity stands in for pi_0, and with neither the log is not called blind.
    pi_0 = log.logged(logging.pi) if logging else log.propensity
    blind = pi_0 is not None and np.mean(ratio(1, pi_0)) <= log.A / 2
    blind = blind or (logging is not None and model.odds > 0)

    results = {}
    for name, policy in candidates.items():
        draws = np.column_stack([draw(policy.probs, (j + log.u) / J) for j in range(J)])
        d = log.b * np.take_along_axis(model.q, draws, axis=1).mean(axis=1)
        if logging:
            features, w, U, fine = weights_by_features(log, policy, logging, model.importance)
        else:
            features, w, U, fine = None, np.asarray(feature_weights[name], float), 0.0, None
        omega, parts = masses_and_levels(log, policy, logging, model.q, draws, d)
        if w.any():
            by_features = correction_by_features(log, t, d, e, w)
            if fine is not None and fine.any():
                refine(log, link, t, d, e, by_features, fine)
            strata, N = [stratum(log, link, e, *part) for part in parts], by_features.N
            value, found, rests_on = estimate_and_interval(
                log,
                link,
                t,
                model,
                name,
                d,
                by_features,
                strata,
                blind,
                U,
            )
        else:
            value, found, rests_on, N = d.mean(), whole_range(log, t, d), "model", 0.0
        result = results[name] = report(log, t, value, found)
        result.update(rests_on=rests_on, features=features, has_direct_effect=bool(model.odds > 5))
        result["verdict"] = verdict(log, result["lift"], rests_on, w, U, N, omega)
    return results
