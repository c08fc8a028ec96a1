"""`evaluate`: from a team's own tables to a decision."""

from __future__ import annotations

import codecs
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..checks import check_integer, check_number
from ..estimation.baseline import modelled_gains
from ..report.report import ESTIMATORS, Report
from ..selection.mse import ranked_path
from ..weights.base import n_draws_for
from .conclusions import Conclusions
from .items import read_items
from .passes import Passes
from .policy import TablePolicy, read_policy
from .read.part import Part, normal
from .read.sources import SUFFIXES, Reader
from .rounds import Layout
from .scoring import Scorer, kind_of
from .survey import Sample, StandIn, Survey

MAX_CANDIDATES = 50
MAX_CONTEXT_COLUMNS = 200
MAX_SEGMENT_KEYS = 30


def evaluate(
    logs: Any,
    items: Any,
    target: Any,
    logging: Any = None,
    *,
    action: str = "item_id",
    reward: str = "click",
    propensity: str | None = None,
    position: str | None = None,
    context: Sequence[str] = (),
    features: Sequence[str] | None = None,
    categorical: Sequence[str] = (),
    cluster: str | None = None,
    estimators: Sequence[str] | None = None,
    alpha: float = 0.05,
    encoding: str | None = None,
    decimal: str | None = None,
    scheduler: Any = None,
    random_state: int = 12345,
) -> Report:
    """Estimate whether candidate policies would beat the one that made a log.

    A table is a pandas, Polars or Dask DataFrame, or the path of a CSV, TSV (either may be
    gzipped) or Parquet file, or a folder or glob of them.

    Parameters
    ----------
    logs
        One row per impression. It is read in parts, so it may be larger than memory.
    items
        One row per item: the `action` column, and features.
    target
        A policy table, or "uniform", or a list of them, or a dict of them by name. A policy table
        has the `action` column, `probability`, and any key columns that it shares with the log.
    logging
        The policy that made the log: a policy table, "uniform", or None if it is not known.
    action, reward, propensity, position, context
        Columns of the log. The position and the context inform the reward model.
    features, categorical
        The item columns to use, by default all; and numeric ones that must not be binned.
    cluster
        A column of the log, such as a user id, within which rounds may depend on each other.
    estimators
        Some of "mdr", "mips", "snmips", "mips_mse", "ips" and "snips"; by default all that the
        data allows. The first gives the verdict. Without "mdr" and "mips_mse", nothing is fitted.
    alpha
        Intervals are at level `1 - alpha`.
    encoding, decimal
        For text files that leave their code page or decimal mark ("." or ",") unclear.
    scheduler
        A Dask client, or its scheduler's address, to read and score the log on.
    """
    check_number(alpha, "alpha", 0, 1)
    check_integer(random_state, "random_state", 0)
    reader = _reader(action, encoding, decimal)
    parts = reader.open(logs, "logs")
    log = parts[0]
    if isinstance(logging, str) and log.has(logging) and not os.path.exists(logging):
        logging, propensity = None, propensity or logging
    covariates = [*filter(None, [position]), *_listed(context)]
    _check_columns(parts, action, reward, propensity, cluster, covariates)
    wanted = _estimators(estimators, has_probabilities=logging is not None or bool(propensity))
    named = _named(target)

    chosen = None if features is None else _listed(features)
    catalogue = read_items(reader.open(items, "items"), action, chosen, _listed(categorical))

    def policy(source: Any, name: str) -> TablePolicy:
        if isinstance(source, str) and source == "uniform":
            return TablePolicy.uniform(len(catalogue))
        not_keys = [reward, *filter(None, [propensity])]
        return read_policy(reader.open(source, name), catalogue, action, log, not_keys)

    targets = {name: policy(source, name) for name, source in named.items()}
    stated = None if logging is None else policy(logging, "logging")
    policies = [*targets.values(), *filter(None, [stated])]
    # What a policy is segmented by is likely to bear on the reward too.
    covariates += [k for p in policies if p.probs.shape[0] <= MAX_SEGMENT_KEYS for k in p.key_names]
    covariates = list({normal(name): name for name in reversed(covariates)}.values())[::-1]
    layout = Layout(action, reward, propensity, cluster, covariates, catalogue, stated, targets)
    notes = [
        *reader.notes,
        *catalogue.notes,
        *(note for policy in policies for note in policy.notes),
    ]
    with _connected(scheduler) as client:
        return _run(parts, layout, client, wanted, alpha, random_state, notes)


def _run(
    parts: Sequence[Part],
    layout: Layout,
    client: Any,
    estimators: list[str],
    alpha: float,
    seed: int,
    notes: list[str],
) -> Report:
    fits_rewards, logging = "mdr" in estimators, layout.logging
    dims = layout.items.catalog.features.dims
    surveys = fits_rewards or logging is None or (logging.has_zeros and logging.keys is not None)
    passes = Passes(parts, layout if surveys else replace(layout, context=()), client)
    fitted: dict[str, Any] = {}
    sample = None
    if surveys:
        passes.number_rounds()
        survey = passes(partial(Survey.of, n_items=len(layout.items), seed=seed))
        sample = Sample(survey, layout.items)
        if fits_rewards and not sample.can_fit:
            notes.append("The log has too few rounds or clusters to fit a reward model on.")
            others = [name for name in estimators if name not in ("mdr", "mips_mse")]
            estimators = list(dict.fromkeys(["snmips", *others]))
        elif fits_rewards:
            fitted |= {"reward_model": sample.reward_model, "encoder": sample.encoder}
            fitted["n_draws"] = n_draws_for(int(survey.counts.sum()))
        if logging is None:
            fitted["stand_in"] = StandIn(survey, sample)
            if fitted["stand_in"].uses_context:
                fitted["encoder"] = sample.encoder

    headline = kind_of(estimators[0], dims)
    with_ips = "ips" in estimators or "snips" in estimators
    scorer = Scorer(layout, seed, headline, {n: [dims] for n in layout.targets}, with_ips, **fitted)
    if sample is not None and "mips_mse" in estimators:
        scorer = replace(scorer, paths=dict(_paths(scorer, sample)))
    scores = passes(scorer)
    conclusions = Conclusions(scorer, scores, sample, estimators, alpha)
    return conclusions.report(list(dict.fromkeys([*notes, *sorted(passes.notes)])))


def _paths(scorer: Scorer, sample: Sample) -> Iterator[tuple[str, Any]]:
    """Each candidate's features, dropped in the order of their part in its modelled gain."""
    rounds = sample.rounds
    for name, target in zip(scorer.layout.targets, scorer.targets_at(rounds), strict=True):
        weighting = scorer.weighting(rounds, target, scorer.logging_at(rounds))
        gains = modelled_gains(weighting, sample.reward_model, sample.inputs.x, sample.folds)
        yield name, ranked_path(gains, 1)


def _reader(action: str, encoding: str | None, decimal: str | None) -> Reader:
    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` must be '.' or ',', but it is {decimal!r}")
    try:
        return Reader(action, encoding and codecs.lookup(encoding).name, decimal)
    except LookupError:
        raise ValueError(f"`encoding` must name a text encoding, but it is {encoding!r}") from None


def _listed(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _check_columns(
    parts: Sequence[Part],
    action: str,
    reward: str,
    propensity: str | None,
    cluster: str | None,
    covariates: Sequence[str],
) -> None:
    if len(covariates) > MAX_CONTEXT_COLUMNS:
        raise ValueError(
            f"`context` must have at most {MAX_CONTEXT_COLUMNS} columns, "
            f"but it has {len(covariates)}"
        )
    for name in covariates:
        if normal(name) in map(normal, filter(None, [action, reward, propensity])):
            raise ValueError(
                f"`context` must hold only what is known before an item is chosen, "
                f"but it has {name!r}"
            )
    for part in {part.name: part for part in parts}.values():
        for name in filter(None, [action, reward, propensity, cluster, *covariates]):
            part.find(name)


def _estimators(asked: Sequence[str] | None, has_probabilities: bool) -> list[str]:
    possible = [name for name in ESTIMATORS if has_probabilities or name not in ("ips", "snips")]
    names = possible if asked is None else list(dict.fromkeys(_listed(asked)))
    if not names or not set(names) <= set(possible):
        why = "" if has_probabilities else " (IPS needs `logging` or `propensity`)"
        raise ValueError(f"`estimators` must be some of {possible}{why}, but it is {names}")
    if "mips_mse" in names and (names[0] == "mips_mse" or "mdr" not in names):
        return ["mdr", *(name for name in names if name != "mdr")]  # It selects against this.
    return names


def _named(target: Any) -> dict[str, Any]:
    if isinstance(target, Mapping):
        named = {str(name): source for name, source in target.items()}
    else:
        sources = list(target) if isinstance(target, list | tuple) else [target]
        named = {}
        for i, source in enumerate(sources):
            name = "target" if len(sources) == 1 else f"target_{i + 1}"
            if isinstance(source, str | os.PathLike):
                name = Path(source).name
                while Path(name).suffix.lower() in SUFFIXES:
                    name = Path(name).stem
            if name in named:
                raise ValueError(f"Two candidates are named {name!r}. Rename one of the files")
            named[name] = source
    if not 1 <= len(named) <= MAX_CANDIDATES:
        raise ValueError(
            f"`target` must have 1 to {MAX_CANDIDATES} policies, but it has {len(named)}"
        )
    return named


@contextmanager
def _connected(scheduler: Any) -> Iterator[Any]:
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("`scheduler` needs Dask: install obp-mips with its [dask] extra") from None
    with Client(scheduler, set_as_default=False, timeout=10) as client:
        yield client
