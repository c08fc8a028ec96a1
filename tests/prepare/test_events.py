"""Rewards that are in tables of their own, against a plain join."""

import datetime
import json
from pathlib import Path
from unittest import mock

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import obp_mips as om
from obp_mips.cli import main
from obp_mips.log import Log, Summary
from tests.shop import figures

START, HOUR = (
    pd.Timestamp("2024-03-30 20:00:07"),
    pd.Timedelta(hours=1),
)  # Clocks change that night.
ITEMS = pd.DataFrame({"item_id": range(6), "kind": [0, 1] * 3})
ODD = pd.DataFrame({"item_id": [1, 3, 5], "probability": 1 / 3})


def run(log, events, **options):
    return om.evaluate(
        log, ITEMS, {"new": ODD}, "uniform", events=events, **{"estimators": "ips"} | options
    )


def rewards_seen(*arguments, **options):
    """By the row's number: each reward that the estimators got."""
    with mock.patch.object(Summary, "of", side_effect=Summary.of) as spy:
        report = run(*arguments, **options)
    logs: list[Log] = [call.args[0] for call in spy.call_args_list]
    return report, {int(n): r for log in logs for n, r in zip(log.number, log.reward, strict=True)}


def plain_join(rounds, events, within):
    """Rows are (user, item, hour), and an event has a value too."""
    totals, n_matched = [0] * len(rounds), 0
    for *ids, hour, value in set(events):
        earlier = [
            (own[2], i) for i, own in enumerate(rounds) if [*own[:2]] == ids and own[2] <= hour
        ]
        if earlier and hour - max(earlier)[0] <= within:
            totals[max(earlier)[1]], n_matched = totals[max(earlier)[1]] + value, n_matched + 1
    end = max(row[2] for row in rounds + events)
    return {i: totals[i] for i, own in enumerate(rounds) if own[2] + within <= end}, n_matched


def frame(rows, zone, spell=int):
    table = pd.DataFrame(rows).set_axis(
        ["user_id", "item_id", "ts", "price"][: len(rows[0])], axis=1
    )
    time = (START + table["ts"] * HOUR).dt.tz_localize("UTC")
    forms = {
        "naive": time.dt.tz_localize(None),
        "berlin": time.dt.tz_convert("Europe/Berlin"),
        "text": time.dt.tz_convert("America/New_York").map(pd.Timestamp.isoformat),
        "millis": time.map(lambda one: int(one.timestamp() * 1000)),
    }
    return table.assign(ts=forms[zone], user_id=table["user_id"].map(spell))


ROW = (st.integers(0, 1), st.integers(0, 1), st.integers(0, 12))
ZONE = st.sampled_from(["naive", "berlin", "text", "millis"])


@settings(max_examples=30)
@given(
    rounds=st.lists(st.tuples(*ROW), min_size=8, max_size=19),
    events=st.lists(st.tuples(*ROW, st.integers(1, 3)), min_size=4, max_size=19),
    within=st.integers(1, 4),
    zones=st.tuples(ZONE, ZONE),
    spell=st.sampled_from([int, float, str, "{:03}".format]),
    value=st.sampled_from(["price", None]),
)
def test_it_equals_a_plain_join(rounds, events, within, zones, spell, value):
    expected, n_matched = plain_join(rounds, events, within)
    assume(n_matched and expected)
    log, table = frame(rounds, zones[0]), frame(events, zones[1], spell)
    own = om.Events([table[:2], table[2:]], datetime.timedelta(hours=within), value)
    report, seen = rewards_seen([log[:5], log[5:]], {"order": own})
    assert seen == {i: total if value else min(total, 1) for i, total in expected.items()}
    assert (report.n_left_out, report.reward) == (len(rounds) - len(expected), "order")
    notes = " ".join(report.notes)
    assert f"Of {len(events)} events, {n_matched} went to a round" in notes
    assert (f"; {len(events) - len(set(events))} are duplicates" in notes) == (
        len(set(events)) < len(events)
    )


def shop(n=3000):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"impression_id": range(n), "user_id": rng.integers(50, size=n)})
    log = log.assign(
        item_id=rng.integers(6, size=n), timestamp=START + HOUR * np.arange(n), device="a"
    )
    log["click"] = 1 * (rng.random(n) < 0.1 + 0.2 * (log["item_id"] % 2))
    clicks = log[log["click"] == 1].drop(columns="click").assign(device="b")
    return log, clicks.assign(clicked_at=clicks.pop("timestamp") + HOUR / 60)


LOG, CLICKS = shop()
SHOWN = LOG.drop(columns="click")


@pytest.mark.parametrize(
    "columns", [["impression_id"], ["user_id", "item_id", "clicked_at", "device"], list(CLICKS)]
)
def test_it_gives_the_joined_logs_report(columns):
    report, joined = (
        run(*pair, estimators="adaptive") for pair in [(SHOWN, CLICKS[columns]), (LOG, None)]
    )
    assert figures(report) == pytest.approx(figures(joined))
    assert report.columns["events['click']"].get("device", "not used") == "not used"


def test_dask_partitions_and_rows_of_lists_take_events_too():
    with dask.config.set(scheduler="synchronous"):
        assert figures(run(dd.from_pandas(SHOWN, 4), CLICKS)) == pytest.approx(
            figures(run(LOG, None))
        )
    lists = pd.DataFrame({"request_id": [7, 8, 9], "item_id": [[1, 2], [2, 1], [3, 4]]})
    clicks = pd.DataFrame({"request_id": [8, 9], "item_id": [1, 3]})
    assert list(rewards_seen(lists, clicks)[1].values()) == [0, 0, 0, 1, 1, 0]


@pytest.mark.parametrize(
    ("kept", "said"), [(slice(300), "after the last event"), (slice(300, None), "begins")]
)
def test_rounds_that_an_export_does_not_span_are_left_out(kept, said):
    report = run(SHOWN, CLICKS[kept])
    assert report.logged.value == pytest.approx(0.2, abs=0.02) and report.n_left_out > 1200
    assert said in " ".join(report.notes)


def test_an_event_with_only_its_day_follows_that_days_rounds():
    days = CLICKS.assign(clicked_at=CLICKS["clicked_at"].dt.date)
    assert run(SHOWN, days).logged.value == pytest.approx(LOG["click"].mean())


@pytest.mark.parametrize(
    "change",
    [
        lambda own: own.rename(columns={"item_id": "product_id"}),
        lambda own: own.assign(clicked_at=(own["clicked_at"] - HOUR / 60).dt.floor("min")),
        lambda own: pd.concat(
            [own.assign(ingested_at=own["clicked_at"] + k * HOUR) for k in (1, 2)]
        ),
        lambda own: pd.concat(
            [own, own[:1].assign(clicked_at=pd.Timestamp("2030-01-01 01:02:03"))]
        ),
    ],
)
def test_exports_that_mean_the_same(change):
    orders = CLICKS.drop(columns="impression_id").assign(price=2)
    plain, changed = (run(SHOWN, om.Events(own, "1d", "price")) for own in (orders, change(orders)))
    assert figures(changed) == pytest.approx(figures(plain))


def test_a_table_with_several_kinds_of_event():
    hidden = SHOWN[LOG["click"] == 0].rename(columns={"timestamp": "clicked_at"})
    mixed = [CLICKS.assign(event_type="click"), hidden.assign(event_type="hide")]
    assert "every kind of event" in run(SHOWN, pd.concat(mixed)).policies["new"].doubt
    chosen = om.Events(mixed, where={"event_type": ["click", "tap"]})
    assert figures(run(SHOWN, chosen)) == pytest.approx(figures(run(LOG, None)))


def test_days_that_an_export_lacks_are_left_out():
    log = LOG.assign(timestamp=START + HOUR / 20 * LOG.index)
    clicks = log[(log["click"] == 1) & (log["timestamp"].dt.day != 2)].drop(columns="click")
    report = run(log.drop(columns="click"), clicks)
    assert report.logged.value == pytest.approx(log["click"][log["timestamp"].dt.day != 2].mean())


def test_an_event_must_say_which_item_of_a_list_it_is_for():
    log = SHOWN.drop(columns="impression_id").assign(request_id=LOG.index // 3, slot=LOG.index % 3)
    clicks = log[LOG["click"] == 1].assign(timestamp=lambda own: own["timestamp"] + 3 * HOUR)
    assert run(log, clicks, position="slot").logged.value == pytest.approx(LOG["click"].mean())
    with pytest.raises(ValueError, match="Give both tables the item's id"):
        run(log, clicks[["request_id", "timestamp"]], position="slot")
    assert (
        "events_without_item"
        in run(log, clicks[["user_id", "timestamp"]]).policies["new"].warning_codes
    )


def test_events_in_another_time_zone_are_questioned():
    early = CLICKS.drop(columns="impression_id").assign(clicked_at=CLICKS["clicked_at"] - 2 * HOUR)
    report = run(SHOWN, om.Events(early, "2d"), estimators="snips")
    assert "events_unmatched" in report.policies["new"].warning_codes
    assert "about 2 h too early" in " ".join(report.policies["new"].warnings)
    with pytest.raises(ValueError, match="Check the time zones"):
        run(SHOWN, om.Events(CLICKS.assign(clicked_at=CLICKS["clicked_at"] + 2 * HOUR), "1h"))


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (CLICKS[["clicked_at", "item_id"]], "must share an id with the log"),
        (
            CLICKS.assign(user_id="u" + CLICKS["user_id"].astype(str), impression_id="i"),
            r"no row of .* starts with .*'u",
        ),
        (CLICKS[["user_id"]], "fit several.*Give both tables the item's id"),
        (CLICKS[["user_id", "item_id"]], "fit several.*Give both tables a time"),
        (om.Events(CLICKS[["impression_id"]], "1h"), "`within` needs each event's time"),
        (om.Events(CLICKS, value="price"), "no column 'price'"),
        (om.Events(CLICKS.assign(price=np.nan), value="price"), "a value that is missing"),
        (om.Events(CLICKS, "200d"), "window for 'click' still open"),
    ],
)
def test_bad_events(events, message):
    with pytest.raises(ValueError, match=message):
        run(SHOWN, {"click": events})


def test_a_window_needs_its_unit_and_a_table_may_be_empty():
    with pytest.raises(ValueError, match=r"`within` must be a span .* 30"):
        om.Events(CLICKS, 30)
    assert run(SHOWN, CLICKS[:0]).policies["new"].warning_codes[0] == "constant_reward"


def test_the_command_and_a_job_file(in_folder, capsys):
    tables = {
        "log": SHOWN,
        "items": ITEMS,
        "new": ODD,
        "clicks": CLICKS,
        "orders": CLICKS[::3].assign(price=2.5),
    }
    for name, table in tables.items():
        table.to_csv(f"{name}.csv", index=False)
    Path("job.toml").write_text(
        '[events]\nclick = "clicks.csv"\n'
        '[events.revenue]\ntable = "orders.csv"\nwithin = "2d"\nvalue = "price"\n'
    )
    flags = (
        "--events clicks.csv revenue=orders.csv --events-within revenue=2d --events-value "
        "revenue=price"
    )
    expected = run(SHOWN, {"click": CLICKS, "revenue": om.Events(tables["orders"], "2d", "price")})
    for more in (flags, "--config job.toml"):
        words = (
            "evaluate log.csv --items items.csv --target new.csv --logging uniform --estimators "
            f"ips --json {more}"
        )
        assert main(words.split()) == 0
        found = json.loads(capsys.readouterr().out)["rewards"]
        assert {k: own["logged"]["value"] for k, own in found.items()} == pytest.approx(
            {k: own.logged.value for k, own in expected.rewards.items()}
        )


def test_learn_and_retrained_get_the_rewards():
    def train(rows):
        return rows.groupby("item_id", as_index=False).agg(score=("click", "mean"))

    report = om.evaluate(
        SHOWN, ITEMS, om.Retrained(train, "30d"), "uniform", events=CLICKS, estimators="ips"
    )
    assert report.policies["target"].verdict == "better"
    assert om.learn(SHOWN, ITEMS, "uniform", events=CLICKS).recommend(top_k=1)["item_id"][0] % 2


@pytest.mark.parametrize("spell", [list, str, lambda ids: "|".join(f"N{one}" for one in ids)])
def test_a_row_with_the_items_shown_and_those_clicked(spell):
    shown, clicked = [[1, 2, 0], [0, 1, 5], [3, 4, 1], [2, 3]], [[0], [], [1, 3], [2]]
    log = pd.DataFrame({"item_id": map(spell, shown), "click": map(spell, clicked)})
    items = ITEMS.assign(item_id="N" + ITEMS["item_id"].astype(str)) if "N" in spell([1]) else ITEMS
    with mock.patch.object(Summary, "of", side_effect=Summary.of) as spy:
        om.evaluate(log, items, "uniform", "uniform", estimators="ips")
    assert spy.call_args_list[0].args[0].reward.tolist() == [0, 0, 1, 0, 0, 0, 1, 0, 1, 1, 0]
    with pytest.raises(ValueError, match=r"an item that was not shown.*row 4"):
        om.evaluate(
            log.assign(click=[*map(spell, [*clicked[:3], [5]])]), items, "uniform", "uniform"
        )
