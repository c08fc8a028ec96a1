import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips.log import rounds
from tests.reference import warned
from tests.shop import figures, make_shop

FAST = {"estimators": ["snmips"]}


def test_tables_give_the_estimates_of_the_obp_classes():
    pytest.importorskip("obp")
    tables, arrays, features, _ = make_shop()
    found = om.evaluate(**tables).policies["target"]
    model = om.CatalogWeights(features)
    classes = {
        "mips": om.MIPS(weight_model=model),
        "snmips": om.SelfNormalizedMIPS(weight_model=model),
        "ips": om.IPS(),
        "snips": om.SelfNormalizedIPS(),
    }
    for name, estimator in classes.items():
        expected = estimator.estimate(**arrays)
        for key, value in vars(found.estimates[name]).items():
            assert value == pytest.approx(getattr(expected, key))
    assert (found.estimator, found.features) == ("adaptive", ("colour", "size"))
    found = om.evaluate(**tables, estimators="mdr").policies["target"]
    assert dict(found.diagnostics) == pytest.approx(
        dict(classes["mips"].estimate(**arrays).diagnostics)
    )


@pytest.mark.parametrize("known", ["table", "propensity", "nothing"])
def test_each_kind_of_logging_policy_recovers_the_truth(known):
    tables, _, _, truth = make_shop(8000)
    options = {"table": {}, "propensity": {"logging": None, "propensity": "p"}}
    report = om.evaluate(**tables | options.get(known, {"logging": None}))
    policy = report.policies["target"]
    for estimate in policy.estimates.values():
        assert abs(estimate.value - truth) < 3 * estimate.std_error
    assert (policy.verdict, policy.selected_features[0]) == ("better", "colour")
    assert warned(policy, "use no logging probabilities") == (known == "nothing")
    assert ("depended on nothing but 'slot'" in report.assumptions[0]) == (known == "nothing")


def test_the_context_stands_in_for_missing_propensities():
    tables, *_ = make_shop(8000)
    tables["target"] = pd.DataFrame({"item_id": ["001"], "probability": [1]})
    blind = {**tables, "logging": None, **FAST}
    assert om.evaluate(**blind).policies["target"].value == pytest.approx(0.34, abs=0.03)
    assert om.evaluate(**blind, position="slot").policies["target"].value == pytest.approx(
        0.25, abs=0.03
    )


def test_verdicts_and_paired_comparisons():
    tables, *_ = make_shop(4000)
    bad = pd.DataFrame({"item_id": ["001", "004"], "probability": 0.5})
    good, same = tables["target"], tables["logging"]
    report = om.evaluate(
        **tables | {"target": {"good": good, "twin": good, "bad": bad, "same": same}}
    )
    assert list(report.to_frame()["verdict"]) == ["better", "better", "worse", "cannot tell"]
    twins, against_bad = report.comparisons[:2]
    assert (twins.verdict, against_bad.verdict) == ("cannot tell", "better")
    assert (twins.difference.lower, twins.difference.upper) == pytest.approx((0, 0), abs=2e-3)
    twins = om.evaluate(**tables | {"target": [good, good]}, estimators="mdr").comparisons[0]
    assert (twins.difference.lower, twins.difference.upper) == pytest.approx((0, 0), abs=1e-6)


@pytest.mark.slow
def test_the_lift_is_paired_and_its_interval_covers():
    pytest.importorskip("obp")
    covered = []
    for seed in range(60):
        tables, arrays, _, truth = make_shop(1000, seed)
        lift = om.evaluate(**tables, estimators=["ips"]).policies["target"].lift
        covered.append(lift.lower < truth - (0.25 + 0.4 / 6) < lift.upper)
    weights = om.IPS().estimate(**arrays).weights
    assert lift.std_error == pytest.approx(((weights - 1) * arrays["reward"]).sem())
    assert np.mean(covered) >= 0.9


def test_copies_of_a_round_add_nothing_once_clustered():
    tables, *_ = make_shop(100)
    once = om.evaluate(**tables, **FAST).policies["target"].lift.std_error
    tables["logs"] = pd.concat([tables["logs"].assign(user=[f"u{i}" for i in range(100)])] * 9)
    errors = (
        om.evaluate(**tables, **FAST, cluster=c).policies["target"].lift.std_error
        for c in ("user", None)
    )
    assert tuple(errors) == pytest.approx((once, once / 3), rel=0.02)


def test_a_stated_policy_is_checked_against_the_log():
    tables, *_ = make_shop(2000)
    assert om.evaluate(**tables, **FAST, propensity="p").policies["target"].warnings == ()
    wrong = om.evaluate(**tables | {"logging": "uniform"}, **FAST, propensity="p").policies[
        "target"
    ]
    assert warned(wrong, "do not match the stated") and warned(wrong, "In 2,000 of 2,000 rounds")
    assert wrong.verdict == "cannot tell"


@pytest.mark.parametrize("options", [{}, {"logging": None, "propensity": "p"}])
def test_a_candidate_that_the_log_cannot_speak_for(options):
    tables, *_ = make_shop()
    tables["items"].loc[99] = ["999", "green", 0.5]
    tables["target"] = pd.DataFrame({"item_id": ["999", "007"], "probability": [0.4, 0.6]})
    policy = om.evaluate(**tables | options, **FAST).policies["target"]
    assert policy.diagnostics.unsupported_mass == pytest.approx(0.4)
    assert (policy.verdict, policy.reason) == (
        "cannot tell",
        "the log says nothing of 40% of what it would show",
    )


def test_a_policy_for_each_request():
    tables, *_ = make_shop(200)
    expected = figures(om.evaluate(**tables, position="slot"))
    tables["logs"]["request"] = [f"r{i // 2}" for i in range(200)]
    requests = tables["logs"][["request", "slot"]].drop_duplicates()
    tables["target"] = requests.merge(tables["target"]).sample(frac=1, random_state=0)
    assert figures(om.evaluate(**tables, position="slot")) == pytest.approx(expected)


def test_the_result_does_not_depend_on_how_the_log_is_split(monkeypatch, tmp_path):
    monkeypatch.setattr(rounds, "SAMPLE_ROUNDS", 300)
    tables, *_ = make_shop(1000)
    logs = tables["logs"].sort_values("item_id").assign(note=lambda t: "w" + t["item_id"].str[0:1])
    options = {**tables, "target": [tables["target"], "uniform"], "context": ["note"]}
    whole = om.evaluate(**options | {"logs": logs})
    logs[:100].to_csv(tmp_path / "a.csv.gz", index=False)
    logs[100:700].to_parquet(tmp_path / "b.parquet")
    logs[700:].to_csv(tmp_path / "c.tsv", sep="\t", index=False)
    assert len(whole.policies["uniform"].sample_weights) == 300
    for source in (tmp_path, f"{tmp_path}/*"):
        assert figures(om.evaluate(**options | {"logs": source})) == pytest.approx(figures(whole))


def test_numbers_are_binned_and_names_left_out():
    ids = np.arange(200)
    items = pd.DataFrame(
        {"item_id": ids, "price": ids * 1.1, "title": [f"t{i}" for i in ids], "brand_id": ids // 4}
    )
    logs = pd.DataFrame({"item_id": ids, "click": ids % 2})
    report = om.evaluate(logs, items, "uniform", "uniform", **FAST)
    assert report.policies["uniform"].features == ("price", "brand_id")
    assert [note[:27] for note in report.notes] == [
        "Numeric feature 'price' was",
        "Item column 'title' was lef",
    ]


@pytest.mark.parametrize("n", [1, 5])
def test_a_tiny_log_says_so(n):
    tables, *_ = make_shop(n)
    report = om.evaluate(**tables | {"target": "uniform"})
    assert report.policies["uniform"].verdict == "cannot tell"
    assert "too few rounds" in report.to_json() and "too few rounds" in report.to_html()


def test_the_open_bandit_files_in_both_directions():
    pytest.importorskip("obp")
    random = om.OpenBanditEmbeddingDataset("random", "all")
    bts = om.OpenBanditEmbeddingDataset("bts", "all")
    shown = bts.data.groupby("position")["item_id"].value_counts(normalize=True)
    thompson = shown.rename("probability").reset_index()
    options = {"propensity": "propensity_score", "position": "position"}

    def run(dataset, target, logging):
        files = dataset.data_path / "all.csv", dataset.data_path / "item_context.csv"
        return om.evaluate(*files, {"p": target}, logging, **options).policies["p"]

    forward, back = run(random, thompson, "uniform"), run(bts, "uniform", None)
    assert forward.lower < bts.reward.mean() < forward.upper
    assert back.lower < random.reward.mean() < back.upper
    assert back.estimates["ips"].value == pytest.approx(np.mean(bts.reward / 240 / bts.pscore))
    assert warned(forward, "Only 38 rewards") and not warned(forward, "stated logging policy")
    assert forward.verdict == back.verdict == "cannot tell"


def test_a_stray_word_does_not_turn_a_price_into_text():
    items = pd.DataFrame({"item_id": range(100), "price": ["#DIV/0!", *np.arange(99) + 0.5]})
    report = om.evaluate(items.assign(click=1), items, "uniform", "uniform", **FAST)
    assert "such as '#DIV/0!', count as labels. Numeric feature 'price'" in report.notes[0]


def test_the_logging_policy_is_not_called_better_than_itself():
    lifts, items = [], pd.DataFrame({"item_id": range(24), "kind": np.arange(24) % 3})
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=300)
        logs = pd.DataFrame(
            {"item_id": rng.integers(24, size=300), "x": x, "click": rng.normal(2 * x)}
        )
        report = om.evaluate(logs, items, "uniform", "uniform", context=["x"], estimators=["mdr"])
        lifts.append(report.policies["uniform"].lift)
    assert sum(lift.lower <= 0 <= lift.upper for lift in lifts) >= 26


def clicks(rates, n=20_000):
    """A uniform log of items with these click rates, in two categories: even and odd."""
    rng, ids = np.random.default_rng(0), np.arange(len(rates))
    item = rng.choice(ids, n)
    logs = pd.DataFrame(
        {"item_id": item, "click": rng.binomial(1, np.take(rates, item)), "p": 1 / len(ids)}
    )
    return logs, pd.DataFrame({"item_id": ids, "kind": ids % 2})


def showing(*items, probability=1.0):
    return pd.DataFrame({"item_id": items, "probability": probability})


@pytest.mark.parametrize("wrong", [1 / 12, 1.0, 1 / 100])
def test_propensities_that_cannot_be_right_give_no_verdict(wrong):
    logs, items = clicks([0.5, 0.1] * 12)
    policy = om.evaluate(logs.assign(p=wrong), items, showing(0), propensity="p", **FAST).policies[
        "target"
    ]
    said = "there are only 24" if wrong < 1 / 24 else "unless the propensities are too high"
    assert warned(policy, said) and policy.verdict == "cannot tell"


def test_ips_overrules_features_that_mislead():
    tables = clicks([0.02, 0.1] + [0.5, 0.1] * 11)
    policy = om.evaluate(
        *tables, showing(0), propensity="p", estimators=["snmips", "ips"]
    ).policies["target"]
    assert policy.lift.lower > 0
    assert warned(policy, "direct effect") and policy.verdict == "cannot tell"


def test_a_comparison_needs_its_own_confirmation():
    logs, items = clicks([0.95, 0.62] + [0.55, 0.7] * 5 + [0.05] * 12)
    items.loc[12:, "kind"] = 2
    report = om.evaluate(
        logs, items, [showing(0), showing(1)], "uniform", estimators=["snmips", "ips"]
    )
    assert [policy.verdict for policy in report.policies.values()] == ["better", "better"]
    assert report.comparisons[0].difference.upper < 0
    assert report.comparisons[0].verdict == "cannot tell"


def test_a_little_unsupported_mass_can_outweigh_a_small_lift():
    logs, items = clicks([0.6, 0.4])
    items.loc[2] = [2, 2]
    target, logging = (
        showing(0, 1, 2, probability=[0.52, 0.44, 0.04]),
        showing(0, 1, probability=0.5),
    )
    lift = om.evaluate(logs, items, target, logging, **FAST).policies["target"].lift
    assert lift.lower < 0.52 * 0.6 + 0.44 * 0.4 - 0.5 < 0 < lift.value
