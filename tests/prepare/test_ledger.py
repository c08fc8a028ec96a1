"""Every row has one outcome, and damage to an export is mended or shows on the first screen."""

import json
from functools import cache

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import obp_mips as om
from obp_mips.cli import main
from tests.exports import DAMAGES, ITEMS, POPULAR, SHARED, damaged, make_export, run

OF_THE_TABLES = {
    "events_unmatched",
    "events_without_item",
    "left_out",
    "mixed_events",
    "mixed_positions",
    "repeated_rows",
    "unnamed_weight",
}
EVENTS = "events['revenue']"


def warned(report):
    return OF_THE_TABLES & set(report.policies["new"].warning_codes)


def lost(report):
    """The rows that the ledger says did not count."""
    return report.ledger.query("outcome not in ('used', 'matched')")["rows"].sum()


@cache
def clean(seed, shared, organic):
    tables = make_export(seed, shared, organic=organic)
    return tables, run(*tables)


def check_damage(name, seed, shared, organic, share):
    tables, before = clean(seed, shared, organic)
    log, orders = damaged(name, *tables, share, seed)
    report = run(log, orders)
    read = {"logs": len(log), "items": len(ITEMS), EVENTS: len(orders), "new": len(POPULAR)}
    assert report.ledger.groupby("table")["rows"].sum().to_dict() == read
    assert report.ledger.query("table == 'logs'")["rows"].iloc[0] == report.n_rounds
    if abs(report.logged.value / before.logged.value - 1) > 0.02:
        is_shown = lost(report) != lost(before) or report.remarks != before.remarks
        assert warned(report) or (is_shown and "Rows, as they were counted" in str(report))
    return report, before


DAMAGE = (
    st.sampled_from(list(DAMAGES)),
    st.integers(0, 1),
    st.sampled_from(list(SHARED)),
    st.sampled_from([0, 0.5]),
    st.floats(0.02, 0.6),
)


@settings(max_examples=5)
@given(*DAMAGE)
def test_the_ledger_sums_and_no_damage_is_silent(name, seed, shared, organic, share):
    check_damage(name, seed, shared, organic, share)


@pytest.mark.slow
@settings(max_examples=150)
@given(*DAMAGE)
def test_so_it_is_for_many_damages(name, seed, shared, organic, share):
    check_damage(name, seed, shared, organic, share)


@pytest.mark.parametrize(
    ("name", "shared"),
    [
        ("no user", "request"),
        ("renewed session", "session"),
        ("no request", "request"),
        ("request in capitals", "request"),
        ("request without dashes", "request"),
        ("position from 0", "request"),
        ("variant", "request"),
        ("slow clock", "request"),
        ("order sent again", "user"),
        ("order in a second load", "user"),
        ("round sent again", "user"),
    ],
)
def test_where_the_ids_settle_a_match_it_is_made(name, shared):
    report, before = check_damage(name, 0, shared, 0, 0.3)
    assert report.logged.value == pytest.approx(before.logged.value) and not warned(report)


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("user with a prefix", "empty or other 'user_id'.* with 'u"),
        ("variant", "as a variant does.*-XL"),
        ("variant's own number", "no item of the catalogue"),
        ("slow clock", "a little too early"),
        ("zone to the east", "about 5.5 h too late"),
        ("views too", "'what' .* all these kinds"),
        ("yen", "'USD', 'JPY'.* currencies"),
    ],
)
def test_any_other_loss_is_named(name, said):
    report, _ = check_damage(name, 0, "user", 0, 0.3)
    assert pd.Series(report.policies["new"].warnings).str.contains(said).any()


@pytest.mark.parametrize("name", ["late start", "early end", "outage"])
def test_the_rounds_of_a_gap_are_left_out(name):
    report, before = check_damage(name, 0, "user", 0, 0)
    assert report.logged.value == pytest.approx(before.logged.value, rel=0.04)
    assert report.n_rounds < 0.92 * before.n_rounds


@pytest.mark.slow
@pytest.mark.parametrize("organic", [0, 0.5])
def test_clean_exports_get_no_warning(organic):
    ways = [(60, "30min"), (3600, "1d"), (3600, "1h"), (40_000, None)]
    reports = [
        run(*make_export(seed, shared, organic=organic, mean_delay=delay), within)
        for seed in range(100, 105)
        for shared in SHARED
        for delay, within in ways
    ]
    assert sum(bool(warned(report)) for report in reports) <= 0.02 * len(reports)


LOG = pd.DataFrame({"user_id": range(200), "item_id": [0, 1] * 100})
CLICKS = pd.DataFrame({"user_id": [0, 1, 2, 2, 3, 900], "item_id": [0, 1, 0, 0, "1-XL", 0]})


def test_a_case_by_hand_in_every_output(in_folder):
    items = pd.DataFrame({"item_id": [0, 1, "Total"]})
    for name, table in {"log": LOG, "items": items, "clicks": CLICKS}.items():
        table.to_csv(f"{name}.csv", index=False)
    report = om.evaluate("log.csv", "items.csv", "uniform", "uniform", events="clicks.csv")
    assert report.ledger.to_numpy().tolist() == [
        ["log.csv", "used", 200, ""],
        ["items.csv", "used", 2, ""],
        ["items.csv", "sum up the others", 1, "'Total'"],
        ["clicks.csv", "matched", 3, ""],
        ["clicks.csv", "are duplicates", 1, "row 4 (line 5)"],
        ["clicks.csv", "name an item that the catalogue lacks", 1, "'1-XL'"],
        ["clicks.csv", "match no round's ids", 1, "'900', '0'"],
    ]
    assert json.loads(report.to_json())["ledger"] == report.ledger.to_dict("records")
    line = "clicks.csv: 6 rows. 50% matched; 17% are duplicates; 17% name an item that the"
    for text in (str(report), report.details(), report.to_html()):
        assert line in " ".join(text.split())


def test_check_counts_the_rows_too(in_folder, capsys):
    log, orders = damaged("variant", *make_export(0, "user"), 0.3, 0)
    for name, table in {"impressions": log, "items": ITEMS, "orders": orders}.items():
        table.to_csv(f"{name}.csv", index=False)
    assert main(["check", "impressions.csv", "items.csv", "orders.csv"]) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert f"orders.csv: {len(orders):,} rows. " in said and "as a variant does" in said


def test_tables_of_lists_are_counted_by_row_and_by_item():
    log = pd.DataFrame({"item_id": [[0, 1], [], [1, 2]] * 20, "click": [[0, 1], [], [1, 0]] * 20})
    lists = pd.DataFrame({"items": [[2, 1, 0, -1, 77]]})
    report = om.evaluate(log, ITEMS[:3], {"new": lists}, "uniform", estimators="ips")
    counts = report.ledger.set_index(["table", "outcome"])["rows"]
    assert counts["logs"].to_dict() == {"used": 40, "have an empty list": 20}
    assert counts["logs, by item"].tolist() == [80] and counts["new, by item"].tolist() == [3, 1, 1]


def test_a_clean_run_says_nothing_of_its_rows():
    report = om.evaluate(LOG.assign(click=LOG["item_id"]), ITEMS[:2], "uniform", "uniform")
    assert set(report.ledger["outcome"]) == {"used"} and "Rows, as" not in str(report)
