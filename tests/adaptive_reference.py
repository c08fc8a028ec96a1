"""The default estimator in plain, dense NumPy, line by line from docs/adaptive.md."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats
from scipy.special import expit, logit, softmax

SCALES = 0.15 * 3.0 ** np.arange(-2, 3)


@dataclass
class Log:
    """`codes` has each item's categories, and `numbers` any numbers behind a feature."""

    context: np.ndarray
    item: np.ndarray
    reward: np.ndarray
    codes: np.ndarray
    numbers: dict
    fold: np.ndarray
    shuffle: np.ndarray
    cluster: np.ndarray | None = None
    propensity: np.ndarray | None = None
    examination: np.ndarray | float = 1.0


@dataclass(eq=False)
class Policy:
    """By round and item. With pooled slots, `probs` is their mixture."""

    probs: np.ndarray
    ranks: np.ndarray | None = None  # From 0, or -1 off the list.
    scores: np.ndarray | None = None
    draws: np.ndarray | None = None


class Link:
    def __init__(self, r):
        self.is_share = r.min() >= 0 and (np.mean(r == 0) >= 0.3 or set(r) <= {0, r.max()})
        self.origin, self.unit = (0, r.max()) if self.is_share else (r.mean(), r.std() / 2)
        y = self.scaled(r)
        self.phi = y.var() / self.variance(y.mean())

    def scaled(self, r):
        return (r - self.origin) / self.unit

    def mean(self, eta):
        return expit(eta) if self.is_share else eta

    def inverse(self, y, floor=0.0):
        return logit(np.clip(y, floor, 1 - floor)) if self.is_share else y

    def variance(self, mu):
        return mu * (1 - mu) if self.is_share else np.ones_like(mu)

    def log_likelihood(self, y, eta):
        return y * eta - np.logaddexp(0, eta) if self.is_share else -((y - eta) ** 2) / 2


def std_error(terms, cluster):
    cluster = (
        np.arange(len(terms)) if cluster is None else np.unique(cluster, return_inverse=True)[1]
    )
    totals = np.bincount(cluster, terms - terms.mean())
    return np.sqrt(len(totals) / (len(totals) - 1) * (totals**2).sum()) / len(terms)


def n_units(log):
    return len(log.item) if log.cluster is None else len(set(log.cluster))


def design_effect(terms, log):
    if log.cluster is None or not np.ptp(terms):
        return 1
    effect = std_error(terms, log.cluster) ** 2 * len(terms) / terms.var()
    return effect if effect > 1 + 3 * np.sqrt(2 / (n_units(log) - 1)) else 1


def fit_features(log, train):
    """Step 1 on some rounds. It returns the reward, given an item for each round and feature."""
    r = (log.reward / log.examination)[train]
    link = Link(r)
    y, phi, m = link.scaled(r), link.phi, len(r)
    standard = (log.context - log.context[train].mean(0)) / log.context[train].std(0)
    values, axes = np.linalg.eigh(standard[train].T @ standard[train] / m)
    z = np.c_[np.ones(len(train)), (standard @ axes / np.sqrt(values)).clip(-4, 4)]
    p, sizes = z.shape[1], log.codes.max(axis=0) + 1

    def terms(items):
        found, codes = [np.ones((len(z), 1))], []
        for k, size in enumerate(sizes):
            if (numbers := log.numbers.get(k)) is not None:
                found.append(numbers[items[k]] / np.sqrt(numbers[log.item[train]].var(0).sum()))
            codes.append(log.codes[items[k], k])
            found.append(np.eye(size)[codes[-1]])
        combination = np.eye(sizes.prod())[np.ravel_multi_index(codes, sizes)]
        return [*found, combination] if len(sizes) > 1 else found

    logged = [term[train] for term in terms([log.item] * len(sizes))]
    coefficients = [np.zeros((term.shape[1], p)) for term in logged]
    priors = [np.append(0.3, np.full(p - 1, 0.3 / p)) for _ in logged]
    eta = np.full(m, start := link.inverse(y.mean()))
    for _ in range(10):
        determined = 0
        for L, B, tau in zip(logged, coefficients, priors, strict=True):
            mu = link.mean(eta)
            W = link.variance(mu) / phi
            h = (W @ L**2)[:, None]
            R = L.T * (y - mu) / phi @ z[train] - B / tau
            S = R / (h + 1 / tau)
            change = (L @ S * z[train]).sum(axis=1)
            length = (R * S).sum() / (W @ change**2 + (S**2 / tau).sum())
            if link.is_share:
                length = min(length, 2.5 / np.abs(change).max())
            B += length * S
            eta += length * change
            d, s = (h / (h + 1 / tau)).sum(axis=0), (B**2).sum(axis=0)
            tau[0], tau[1:] = (
                (s[0] + 0.03) / (d[0] + 1),
                (s[1:].sum() + 0.01 / p) / (d[1:].sum() + 1),
            )
            determined += d.sum()
        if not link.is_share:
            phi = ((y - eta) ** 2).sum() / max(m - determined, m / 10)

    def predict(items):
        pairs = zip(terms(items), coefficients, strict=True)
        eta = start + sum((L @ B * z).sum(axis=1) for L, B in pairs)
        return link.origin + link.unit * link.mean(eta)

    return predict


def policy_columns(candidates, logging):
    """Step 2's columns of the policies, each by round and item, and the policies behind each."""

    def g(p):
        return np.log1p(p.shape[-1] * p) / np.log1p(p.shape[-1])

    columns, sources, preferences = [], [], []
    for policy in [*candidates, *filter(None, [logging])]:
        preference = g(policy.probs)
        if (k := policy.ranks) is not None:
            preference = np.where(k < 0, 0, 1 - np.log1p(np.abs(k)) / np.log1p(k.max() + 1))
            columns.append(1.0 * (k >= 0))
        if policy.scores is not None:
            columns.append(np.arcsinh(stats.zscore(policy.scores, axis=1)))
        columns += [preference, g(policy.probs.mean(axis=0)) + 0 * preference]
        if logging and policy is not logging:
            columns.append(preference * np.maximum(0, 1 - 2 * g(logging.probs)))
        preferences.append(preference)
        sources += [[policy]] * (len(columns) - len(sources))
    return [*columns, np.max(preferences, axis=0)], [*sources, candidates]


class Regression:
    """Steps 1 and 2. `q` and `x` are by round and item."""

    def __init__(self, log, candidates, logging):
        n, (n_items, n_features) = len(log.item), log.codes.shape
        self.link = link = Link(log.reward)
        self.b = b = log.examination * np.ones(n)
        self.y = y = link.scaled(log.reward / b)
        fits = [fit_features(log, log.fold != fold) for fold in range(4)]

        def offset(items):
            predicted = np.choose(log.fold, [fit(items) for fit in fits])
            return link.inverse(link.scaled(predicted), 0.5 / n)

        every = np.column_stack([offset(np.full((n_features, n), a)) for a in range(n_items)])
        o = every[range(n), log.item]

        def dispersion(q):
            phi = link.phi if link.is_share else np.mean((y - q) ** 2)
            if log.cluster is None:
                return phi
            pair = np.unique(np.c_[log.cluster, log.item], axis=0, return_inverse=True)[1].ravel()
            return phi * max(1, (np.bincount(pair, y - q) ** 2).sum() / ((y - q) ** 2).sum())

        self.phi = dispersion(link.mean(o))

        def log_likelihood(eta):
            return b @ link.log_likelihood(y, eta) / self.phi

        def skill(features):
            items = [
                log.item[log.shuffle] if k in features else log.item for k in range(n_features)
            ]
            return (log_likelihood(o) - log_likelihood(offset(items))) / 2

        self.skills = np.array([skill([k]) for k in range(n_features)])
        stretch = every - link.inverse(link.scaled(log.reward.mean()), 0.5 / n)
        columns, sources = policy_columns(candidates, logging)
        self.x = np.stack([1 + 0 * every, stretch, *columns], axis=2)

        def fit(scale, kept=slice(None)):
            x = self.x[range(n), log.item][:, kept]
            T = np.append(SCALES[-1], np.full(x.shape[1] - 1, scale)) ** 2

            def precision(theta):
                return x.T * b * link.variance(link.mean(o + x @ theta)) @ x / self.phi + np.diag(
                    1 / T
                )

            def slope(theta):
                return theta / T - b * (y - link.mean(o + x @ theta)) @ x / self.phi

            theta = optimize.root(slope, 0 * T, jac=precision, tol=1e-13).x
            penalty = theta @ (theta / T) + np.linalg.slogdet(precision(theta) * T)[1]
            return theta, T, log_likelihood(o + x @ theta) - penalty / 2

        prior = -np.arange(5) / 3 * np.log1p(max(0, skill(range(n_features))))
        self.posterior = softmax(prior + [fit(scale)[2] for scale in SCALES])
        self.scale = np.sqrt(self.posterior @ SCALES**2)
        self.theta, self.T, _ = fit(self.scale)
        self.q = link.mean(every + self.x @ self.theta)
        self.q_alone = {}
        for candidate in candidates:
            kept = [True, True, *(set(each) <= {candidate, logging} for each in sources)]
            self.q_alone[candidate] = link.mean(
                every + self.x[..., kept] @ fit(self.scale, kept)[0]
            )
        self.phi = dispersion(self.q[range(n), log.item])


def feature_weights(log, skills, candidate, logging):
    """Step 3's f, and the candidate's mass on features that the logging policy never shows."""

    def mass(policy, features, items):
        is_alike = (log.codes[None, :, features] == log.codes[items][:, None, features]).all(axis=2)
        return (policy.probs * is_alike).sum(axis=1)

    def weights(features):
        return mass(candidate, features, log.item) / mass(logging, features, log.item)

    def steadiness(features):
        f = weights(features)
        return f.mean() ** 2 / np.mean(f**2) / design_effect(f, log)

    kept, ranked = [], list(np.argsort(-skills))
    for k in ranked:
        if skills[k] > 1 and steadiness([*kept, k]) >= 0.05:
            kept.append(k)
    kept = kept or [max(ranked, key=lambda k: steadiness([k]))]
    items = (np.full(len(log.item), a) for a in range(len(log.codes)))
    is_never = np.column_stack([mass(logging, kept, item) == 0 for item in items])
    return weights(kept), np.mean((candidate.probs * is_never).sum(axis=1))


def by_model(log, model, candidate, logging, f=None, alpha=0.05):
    """Steps 3 and 4: the value, the interval's ends and the standard error.

    Without the logging policy, `f` is fitted, and must be given.
    """
    link, b, phi, n = model.link, model.b, model.phi, len(log.item)
    rounds, draws = np.arange(n), (np.arange(n)[:, None], candidate.draws)
    q, x = model.q[rounds, log.item], model.x[rounds, log.item]
    e, V = b * (model.y - q), b * link.variance(q)
    Q, drawn = b * model.q[draws].mean(axis=1), b[:, None] * link.variance(model.q[draws])
    G = (drawn[..., None] * model.x[draws]).mean(axis=(0, 1))

    propensity = logging.probs[rounds, log.item] if logging else log.propensity
    w = np.zeros(n) if propensity is None else candidate.probs[rounds, log.item] / propensity
    d, c = np.maximum(0, w - 1), model.scale * n * drawn.mean() / (100 * phi)
    u = w - d**2 / (c + d)
    f, unsupported = feature_weights(log, model.skills, candidate, logging) if logging else (f, 0)
    h = f * (V @ f) / (V @ f**2)

    D = G - u * V @ x / n
    D, x = np.append(D, D[0]), np.c_[x, h]
    tau = 0.15 * (1 + model.scale)
    theta, T = np.append(model.theta, 0), np.append(model.T, tau**2)
    inverse = np.linalg.inv(x.T * V @ x / phi + np.diag(1 / T))
    start, score = Q.mean() + np.mean(u * e), e @ x / phi - theta / T

    def stepped(step):
        on_link = link.mean(link.inverse(start) + step / link.variance(start)) - start
        return start + min(step, on_link, key=abs)

    value = stepped(D @ inverse @ score)
    without_h = stepped(D[:-1] @ np.linalg.solve(np.linalg.inv(inverse)[:-1, :-1], score[:-1]))

    def se(terms):
        return std_error(terms, log.cluster)

    t, b_h = stats.t.ppf(1 - alpha / 2, n_units(log) - 1), (n * inverse @ D / phi)[-1]
    v = u + b_h * h + (D[0] - b_h * np.mean(V * h)) / link.variance(link.scaled(log.reward.mean()))
    variance = se(Q + v * e) ** 2 + (tau * D[0]) ** 2
    variance += max(0, D @ inverse @ D + phi * np.mean(u**2 * V) / n - se(v * e) ** 2)

    def reward(eta):
        return link.origin + link.unit * link.mean(eta)

    eta, sides, bounds = link.inverse(value), np.array([-1, 1]), np.sort(log.reward)[[0, -1]]
    gain = np.clip(eta - link.inverse(link.scaled(log.reward.mean())), -1, 1)
    missed = t * 0.15 * abs(D[0]) / drawn.mean() * gain
    margins = t * np.sqrt(variance) / link.variance(value) + np.maximum(0, sides * missed)
    alone = link.inverse(b @ model.q_alone[candidate][draws].mean(axis=1) / b.sum())
    alone -= link.inverse(Q.sum() / b.sum())
    margins += np.maximum(0, sides * alone * min(1, abs(D[0]) / drawn.mean()))
    ends = reward(eta + sides * margins)
    ends += unsupported * (bounds - reward(eta))
    if propensity is not None and not logging and model.posterior[0] < 0.01:
        ends += np.sort([link.unit * (without_h - value), 0])
    if propensity is not None:
        lacking = max(0, 1 - np.mean(b * w) - t * se(b * w))
        if logging:
            lacking = np.mean((candidate.probs * (logging.probs == 0)).sum(axis=1))
        error = max(model.scale, 1.35 * (len(log.codes) / np.mean(1 / propensity) - 1))
        ends += lacking * (reward(eta + sides * t * error) - reward(eta))
    return [reward(eta), *ends.clip(*bounds), link.unit * np.sqrt(variance)]
