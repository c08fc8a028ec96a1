"""The objectives. Each function returns a term for each round, and their mean is maximized.

`logits` has a row per round and a column per item. Where the columns are a sample of the items,
each has the log of how many it stands for added to it.
"""

from __future__ import annotations

from torch import Tensor


def likelihood(logits: Tensor, logged: Tensor, gain: Tensor) -> Tensor:
    """g log pi(a|x), for a gain g >= 0 of the logged item, which is in column `logged`."""
    return gain * logits.log_softmax(dim=1).gather(1, logged[:, None])[:, 0]


def mips(logits: Tensor, ratios: Tensor, reward: Tensor) -> Tensor:
    """w(x, e) r, whose gradient is w r grad log p(e|x, pi).

    `ratios` is p(e|a) / p(e|x, pi_0) of the logged embedding, for each item.
    """
    return reward * (logits.softmax(dim=1) * ratios).sum(dim=1)


def potec(
    logits: Tensor, logged: Tensor, inverse: Tensor, residual: Tensor, best: Tensor
) -> Tensor:
    """POTEC (Saito, Yao and Joachims, 2025), where the columns are clusters of items.

    pi(c|x) / pi_0(c|x) (r - f(x, a)) + sum_c pi(c|x) max_{a in c} f(x, a). `inverse` is one over
    pi_0 of the logged cluster, and `best` holds those maxima.
    """
    shares = logits.softmax(dim=1)
    corrected = shares.gather(1, logged[:, None])[:, 0] * inverse * residual
    return corrected + (shares * best).sum(dim=1)
