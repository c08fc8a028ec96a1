"""Times as teams store them, and the rounds that they select."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from obp_mips.log.times import NO_TIME
from obp_mips.read.times import as_times
from tests.shop import figures
from tests.weeks import DAY, SCORE, START, make_log, run, scored, value

LOG, BEST, CUT = make_log(), scored(SCORE), START + 10 * DAY
TIME = LOG["timestamp"]
SECONDS = (TIME - pd.Timestamp(0)).dt.total_seconds().astype("int64")
TOKYO = TIME.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
FORMS = {
    "timestamps": (TIME, "no time zone"),
    "zoned timestamps": (TOKYO, "own time zones"),
    "ISO": (TIME.dt.strftime("%Y-%m-%dT%H:%M:%S.000"), "no time zone"),
    "ISO in UTC": (TIME.dt.strftime("%Y-%m-%d %H:%M:%S UTC"), "own time zones"),
    "ISO in two zones": (
        TOKYO.astype(str).where(LOG.index % 2 == 0, TIME.dt.strftime("%Y-%m-%dT%H:%MZ")),
        "own time zones",
    ),
    "dates": (TIME.dt.date, "dates"),
    "seconds": (SECONDS, "as seconds since 1970"),
    "fractions": (SECONDS + 0.25, "as seconds since 1970"),
    "milliseconds as text": ((1000 * SECONDS).astype(str), "milliseconds since 1970"),
    "nanoseconds": (10**9 * SECONDS, "nanoseconds since 1970"),
    "packed dates": (TIME.dt.strftime("%Y%m%d").astype(int), "one number"),
    "packed times": (TIME.dt.strftime("%Y%m%d%H%M%S").astype("int64"), "one number"),
    "packed hours": (TIME.dt.strftime("%Y%m%d%H").astype("int64"), "one number"),
    "packed minutes": (TIME.dt.strftime("%Y%m%d%H%M").astype("int64"), "one number"),
    "compact ISO": (TIME.dt.strftime("%Y%m%dT%H%M%SZ"), "dates"),
    "with a comma and a zone's name": (TOKYO.dt.strftime("%Y-%m-%d %H:%M:%S,123 %z JST"), "dates"),
    "day first": (TIME.dt.strftime("%d.%m.%Y %H:%M"), "day first"),
    "month first": (TIME.dt.strftime("%m/%d/%Y %I:%M:%S %p"), "month first"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("is_file", [False, True])
def test_every_form_selects_the_same_rounds(form, is_file, in_folder):
    log = LOG.assign(timestamp=FORMS[form][0])
    log.to_csv("log.csv", index=False)
    report = run("log.csv" if is_file else log, BEST, start=CUT, end="2024-03-25")
    kept = LOG[(TIME >= CUT) & (TIME < "2024-03-25")]
    assert (report.n_rounds, report.n_left_out) == (len(kept), len(LOG) - len(kept))
    assert value(report) == pytest.approx(value(run(kept, BEST)))
    assert FORMS[form][1] in report.notes[0]


@given(
    st.datetimes(datetime.datetime(1975, 1, 1), datetime.datetime(2100, 1, 1)), st.integers(-47, 47)
)
def test_text_is_read_as_python_reads_it(naive, quarters):
    time = naive.replace(tzinfo=datetime.timezone(datetime.timedelta(minutes=15 * quarters)))
    cells = pa.array([time.isoformat(), time.isoformat(" ").replace("-", "/", 2), "2023-02-29"])
    micros = pd.Timestamp(time).value // 1000
    assert list(as_times(cells, None)) == [micros, micros, NO_TIME]


@pytest.mark.parametrize(
    "start",
    ["2024-03-14", "2024-03-14T09:00+09:00", "14/03/2024", CUT.date(), CUT.to_numpy(), 1710374400],
)
def test_an_argument_takes_the_same_forms(start):
    assert run(LOG, BEST, start=start).n_rounds == (TIME >= CUT).sum()


EARLY = LOG[TIME < START + 8 * DAY]
AMBIGUOUS = EARLY.assign(timestamp=EARLY["timestamp"].dt.strftime("%d/%m/%Y"))
GAPPY = LOG.assign(timestamp=SECONDS.mask(LOG.index == 7).mask(LOG.index == 9, 0))


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        (AMBIGUOUS, {"time": "timestamp"}, "ambiguous date.* the day or the month"),
        (LOG, {"start": "03/04/2024"}, "`start` must be a time.*ambiguous"),
        (LOG, {"end": "last week"}, "`end` must be a time, but it is 'last week'"),
        (LOG, {"start": 2024}, "`start` must be a time like those in column 'timestamp'"),
        (LOG, {"start": CUT, "end": CUT}, "`start` must be before `end`"),
        (
            LOG,
            {"start": "2025-01-01"},
            "rounds to judge.* from 2024-03-04.* 600 are before `start`",
        ),
        (LOG, {"trained_until": {"old": CUT}}, r"key of `trained_until` must be one of \['new'\]"),
        (LOG, {"time": "when"}, "no column 'when'"),
        (LOG.drop(columns="timestamp"), {"trained_until": CUT}, "needs each round's time"),
        (GAPPY, {"start": CUT}, "2 rows have no time.* The first is row 8"),
    ],
)
def test_errors(log, options, message):
    with pytest.raises(ValueError, match=message):
        run(log, BEST, **options)


@pytest.mark.parametrize(
    ("log", "note"),
    [
        (GAPPY, "2 have no time"),
        (LOG.assign(timestamp=TIME - START), "was not read as the time"),
        (AMBIGUOUS, "was not read as the time.*ambiguous"),
        (LOG.drop(columns="timestamp").assign(time=LOG.index % 24), "'time' was not read"),
    ],
)
def test_a_column_that_nothing_needs_raises_no_error(log, note):
    report = run(log, BEST)
    assert report.n_rounds == len(log) and pd.Series(report.notes).str.contains(note).any()


@pytest.mark.parametrize("role", ["context", "key"])
def test_a_column_called_time_keeps_its_other_role(role):
    def evaluate(name):
        log = LOG.drop(columns="timestamp").assign(**{name: SECONDS // 10**6 * 10**6})
        keyed = BEST.merge(log[[name]].drop_duplicates(), how="cross")
        given = (BEST, {"context": name}) if role == "context" else (keyed, {})
        return run(log, given[0], estimators="adaptive", **given[1])

    assert figures(evaluate("time")) == figures(evaluate("other")) and not evaluate("time").periods


def test_rows_outside_the_span_are_not_checked_and_others_keep_their_place():
    log = LOG.assign(item_id=LOG["item_id"].mask(TIME < CUT, 99))
    assert run(log, BEST, start=CUT).n_rounds == (TIME >= CUT).sum()
    log.loc[last := np.flatnonzero(TIME >= CUT)[-1], "item_id"] = 99
    with pytest.raises(ValueError, match=f"The first is row {last + 1},"):
        run(log, BEST, start=CUT)
