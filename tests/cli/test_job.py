"""Flags and job files say the same things, and a verdict can set the exit code."""

import json
from pathlib import Path

import pytest

import obp_mips as om
from obp_mips.cli import flags, main
from tests.saving import save
from tests.shop import make_shop, write_csvs

JOB = """
logs = "logs.csv"
items = "items.csv"
reward = ["click", "twice"]
estimators = ["snips"]
min-lift = {twice = 0.1}
json = true
top_k = 2

[logging]
table = "logging.csv"

[target.own]
table = "ranked.csv"
top_k = 1
epsilon = 0.5

[target.shared]
table = "renamed.csv"
id = "sku"
"""


@pytest.fixture(autouse=True)
def tables(in_folder):
    found = make_shop(2000)[0]
    found["logs"]["twice"] = 2 * found["logs"]["click"]
    found["ranked"] = found["items"].loc[[2, 5, 8], ["item_id"]].assign(rank=[1, 2, 3])
    found["renamed"] = found["ranked"].rename(columns={"item_id": "sku"})
    save({"job/job.toml": JOB})
    write_csvs(Path("job"), found)
    return found


def values(tables, **rules):
    targets = {name: om.Ranked(tables["ranked"], *rule) for name, rule in rules.items()}
    report = om.evaluate(
        tables["logs"], tables["items"], targets, tables["logging"], estimators="snips"
    )
    return pytest.approx({name: policy.value for name, policy in report.policies.items()})


@pytest.fixture
def printed(capsys):
    def run(*words):
        assert main(["evaluate", "--config", "job/job.toml", *words]) == 0
        found = json.loads(capsys.readouterr().out)
        return found, {name: policy["value"] for name, policy in found["policies"].items()}

    return run


def test_a_job_file_has_a_rule_for_each_policy(tables, printed):
    found, own = printed()
    assert own == values(tables, own=(1, 0.5), shared=(2,))
    assert found["rewards"]["twice"]["policies"]["own"]["plan"]["lift"] == 0.1


def test_flags_override_it(tables, printed):
    assert printed("--top-k", "3", "--epsilon", "0")[1] == values(tables, own=(3,), shared=(3,))
    assert printed("--target", "job/ranked.csv")[1] == values(tables, ranked=(2,))
    found, _ = printed("--reward", "twice", "--by", "slot")
    assert (list(found["rewards"]), set(found["segments"])) == (["twice"], {"1", "3"})


def test_it_can_hold_every_argument_of_evaluate():
    _, options = flags.parse(["demo"])
    assert set(om.evaluate.__kwdefaults__) <= set(options)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("reward =", "rewards =", "'rewards' is not an option. Did you mean 'reward'?"),
        (
            "epsilon",
            "epsilom",
            "'epsilom' in [target.own] is not an option. Did you mean 'epsilon'?",
        ),
        ("epsilon = 0.5", "alpha = 0.1", "Move it above the first [table]"),
        ("top_k = 2", 'top_k = "2"', "`top_k` must be a whole number, but it is '2'"),
        ("json = true", 'fail_unless = "good"', "`fail_unless` must be one of"),
        ('table = "ranked.csv"', "", "[target.own] must have either `table` or `factors`"),
        ("json = true", "json = yes", "(at line 7"),
        ('items = "items.csv"', "", "--items must be given"),
        ("json = true", 'html = "ranked.csv"', "must not overwrite an input"),
    ],
)
def test_a_bad_job_file(old, new, message, capsys):
    save({"job/job.toml": JOB.replace(old, new)})
    assert main(["evaluate", "--config=job/job.toml"]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("target", "required", "code"),
    [("target", "better", 0), ("logging", "better", 3), ("logging", "not-worse", 0)],
)
def test_the_exit_code_for_a_pipeline(target, required, code, capsys):
    words = "--items job/items.csv --logging job/logging.csv --estimators snips"
    words += f" --target job/{target}.csv --fail-unless {required}"
    assert main(["evaluate", "job/logs.csv", *words.split()]) == code
    assert "2,000 impressions" in capsys.readouterr().out


def test_a_gate_fails_if_the_logging_policy_is_misstated():
    assert (
        main(["evaluate", "--config=job/job.toml", "--logging=uniform", "--fail-unless=not-worse"])
        == 3
    )


def test_a_shell_may_expand_the_items_glob(tables, capsys):
    for size, part in tables["items"].groupby("size"):
        save({f"items/size={size}/0.csv": part.drop(columns="size").to_csv(index=False)})
    items = ["items/size=0.5/0.csv", "items/size=1.5/0.csv"]
    words = ["--target=job/target.csv", "--estimators=snmips", "--details"]
    assert main(["evaluate", "job/logs.csv", "--items", *items, *words]) == 0
    assert "Features: colour, size." in capsys.readouterr().out
    assert main(["evaluate", *words, "--items", "items", "job/logs.csv"]) == 0


def test_released_ways_to_write_the_command(capsys):
    words = "--it job/items.csv --ta job/target.csv --con slot --est snmips --re click job/logs.csv"
    assert main(["evaluate", *words.split()]) == 0
    assert "2,000 impressions" in capsys.readouterr().out
