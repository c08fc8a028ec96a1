"""What each file is, by its first rows and, failing those, by its name."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from ..prepare.events.columns import is_a_day
from ..prepare.log.table import ITEM_WORDS, MOMENT, PERSON, TIME_NAMES
from ..prepare.policies.arrays import is_arrays
from ..prepare.policies.nested import ORDER_NAMES, is_nested
from ..read.formats.folders import stem_of
from ..read.header import is_id, normal
from ..read.labels import as_text
from ..read.sources import Reader
from ..read.table import Table
from ..read.times import Clock
from ..read.vectors import numbered, vector_length
from ..validation import some

SAMPLED_ROWS = 100_000
#: Of a column's `normal` name, by its role in a log.
NAMES = {
    "action": rf"(shown|recommended)?({ITEM_WORDS})(id|code|key)?s?(inview|shown)?",
    "reward": r"(is|has|was)?(click(ed|s)?|reward|label|conver(sion|ted)|purchased?|ordered|liked?)"
    r"|revenue|.*idsclicked",
    "propensity": r".*(propensity|pscore|probability|prob)(score)?"
    r"|p(select|show|shown|log|logging)?",
    "position": r"(display|slot|item)?(position|slot|pos|rank)(index|number|no)?",
    "request": r"(request|req|slate|list|page|pageview|query|impression|rec)(id|uuid)"
    r"|request|slate",
    "sample_weight": r"(sample|sampling)?weight",
    "count": r"(n|num)?impressions|count",
    "pool": r"(candidate|pool|retrieved)(item)?(ids|s)?",
    "user": PERSON.pattern,
}
#: Of a file's name.
_HINTS = {
    "log": r"impression|logs?\b|shown|exposure|served",
    "events": r"click|order|purchase|conver|event|cart|sale",
    "harm": r"return|refund|cancel|hide|dislike|unsubscr|complain",
    "pool": r"pool|retriev|candidates",
    "production": r"^(?!.*(candidate|new|challeng)).*"
    r"(production|prod(?!uct)|logging|current|control|baseline|live|\bold)",
}


@dataclass(frozen=True, eq=False)
class Sampled:
    """A file, and its first rows. One of NumPy arrays has no `table`."""

    path: str
    table: Table | None
    given: Mapping[str, str]  # The columns of some roles.

    @cached_property
    def rows(self) -> Table:
        assert self.table is not None
        if not self.table.n_rows:
            raise ValueError(f"{self.table.name} has no rows")
        return self.table.head(SAMPLED_ROWS)

    @cached_property
    def names(self) -> list[str]:
        return self.table.names if self.table else []

    @property
    def stem(self) -> str:
        return stem_of(Path(self.path).name).removesuffix(".npy").removesuffix(".npz").strip("*")

    @property
    def series(self) -> str:
        """What it shares with the files of other days."""
        return re.sub(r"[\W_]*(week|day|part|w)?[\W_]*\d+", "", self.stem) or self.stem

    def is_called(self, kind: str) -> bool:
        return bool(re.search(_HINTS.get(kind, kind), self.stem.lower().replace("_", " ")))

    def having(self, pattern: str) -> list[str]:
        return [name for name in self.names if re.fullmatch(pattern, normal(name))]

    def column(self, role: str) -> str | None:
        given = self.having(re.escape(normal(self.given[role]))) if role in self.given else []
        return next(iter(given or self.having(NAMES[role])), None)

    def numbers(self, name: str) -> np.ndarray:
        return self.rows.numbers(name)

    def is_unique(self, name: str | None) -> bool:
        return (
            name is not None and len(pc.unique(as_text(self.rows.column(name)))) == self.rows.n_rows
        )

    def holds_lists(self, name: str | None) -> bool:
        return name is not None and is_nested(self.rows.column(name))

    @cached_property
    def time(self) -> str | None:
        usual = [name for known in TIME_NAMES for name in self.having(normal(known))]
        names = sorted([*usual, *self.having(MOMENT.pattern)], key=is_a_day)
        return next((n for n in names if self.table and Clock.of(self.table, n).is_plausible), None)

    @cached_property
    def order(self) -> list[str]:
        return self.having("|".join([*ORDER_NAMES.values(), "probability"]))

    @cached_property
    def vector(self) -> list[str]:
        """Its columns, if the table holds nothing else but an id and a bias."""
        lists = [
            [n] for n in self.names if vector_length(self.rows.column(n)) and n not in self.order
        ]
        lists = [group for group in lists if "." in str(self.rows.column(group[0])[:3].to_pylist())]
        columns = max(
            [*lists, *(v for v in numbered(self.names).values() if len(v) > 3), []], key=len
        )
        rest = set(self.names) - {*columns, *self.having(".*bias|intercept|validfrom")}
        return columns if len(rest) == 1 else []


@dataclass
class Files:
    log: Sampled
    items: Sampled | None = None
    users: Sampled | None = None
    pool: Sampled | None = None
    production: list[Sampled] = field(default_factory=list)  # One table, or two of factors.
    candidates: dict[str, list[Sampled]] = field(default_factory=dict)
    events: list[Sampled] = field(default_factory=list)
    more_logs: list[Sampled] = field(default_factory=list)
    others: list[Sampled] = field(default_factory=list)

    @classmethod
    def of(cls, paths: Sequence[str], reader: Reader, given: Mapping[str, str]) -> Files:
        expected = [*given.values(), "item_id", "user_id"]
        tables = [None if is_arrays(p) else reader.open(p, p, expected, False) for p in paths]
        given = dict(given)  # The files share it, and it grows.
        files = [Sampled(path, table, given) for path, table in zip(paths, tables, strict=True)]
        if not any(file.column("action") for file in files):
            ids = [
                n
                for file in files
                for n in file.names
                if file.is_unique(n) and not PERSON.fullmatch(normal(n))
            ]
            counts = Counter(name for file in files for name in file.names if name in ids)
            if not counts or max(counts.values()) < 2:
                raise ValueError(
                    f"No column of {some(paths)} looks like an item's id. Name it as --action"
                )
            given["action"] = counts.most_common(1)[0][0]
        logs = [file for file in files if file.column("action") and _signs_of_a_log(file) > 0]
        if not logs:
            raise ValueError(
                f"One of {some(paths)} must be a log, with an item's id and a reward, a time or a "
                "slot, but none is"
            )
        found = cls(max(logs, key=lambda file: (_signs_of_a_log(file), file.rows.n_rows)))
        log, taken = found.log, [found.log.column(role) for role in ("action", "request")]
        for name, column in given.items():
            if not log.having(re.escape(normal(column))):
                raise ValueError(
                    f"--{name} must be a column of the log, but {log.path} has {some(log.names)}"
                )
        ids = [
            name
            for name in log.names
            if is_id(name) and name not in taken and not log.is_unique(name)
        ]
        if not log.column("user") and (
            shared := [n for n in ids if sum(n in file.names for file in files) > 1]
        ):
            given["user"] = shared[0]
        for file in found._without_factors([file for file in files if file is not found.log]):
            found._place(file)
        return found

    def _without_factors(self, files: list[Sampled]) -> list[Sampled]:
        vectors = [file for file in files if file.table is None or file.vector]
        users = [file for file in vectors if file.column("user") or file.is_called("user")]
        items = [file for file in vectors if file not in users]
        pairs = list(
            zip(
                *(sorted(side, key=lambda file: file.path) for side in (users, items)), strict=False
            )
        )
        pairs += [(file, file) for file in items[len(users) :] if file.path.endswith(".npz")]
        for first, second in pairs:
            name = re.sub(r"(?i)[_ -]*(users?|factors?|vectors?|embeddings?)[_ -]*", "", first.stem)
            self._add_policy(name or Path(first.path).parent.name or "factors", [first, second])
        return [file for file in files if not any(file in pair for pair in pairs)]

    def _add_policy(self, name: str, files: list[Sampled]) -> None:
        if not self.production and re.search(_HINTS["production"], name.lower().replace("_", " ")):
            self.production = files
        else:
            self.candidates[name + "_2" * (name in self.candidates)] = files

    def _place(self, file: Sampled) -> None:
        item, user, request = map(file.column, ("action", "user", "request"))
        item = item or (None if user else next(iter(file.having("id")), None))
        has_lists = (
            bool(user or request)
            and any(file.holds_lists(n) for n in file.names)
            and not file.vector
        )
        is_catalogue = file.is_unique(item) and not (user or request or file.is_called("events"))
        is_like_the_log = file.names == self.log.names and (
            file.column("reward") or file.series == self.log.series
        )
        if file.table is None or file.is_called("harm") or (file.time and file.having("ratings?")):
            self.others.append(file)
        elif is_like_the_log:
            self.more_logs.append(file)
        elif (
            is_catalogue
            and not self.items
            and (not file.order or file.is_called(f"{ITEM_WORDS}|catalog"))
        ):
            self.items = file
        elif file.is_called("pool") and not self.pool and (item or has_lists):
            self.pool = file
        elif (
            file.is_unique(user)
            and not item
            and not self.users
            and (file.is_called(NAMES["user"]) or not (has_lists or file.time))
        ):
            self.users = file
        elif (file.is_called("events") and not file.having("score|probability")) or (
            file.time and not file.order and not has_lists
        ):
            self.events.append(file)
        elif (file.order and item) or (has_lists and not request):
            self._add_policy(file.stem, [file])
        elif not self.pool and (item or has_lists) and (user or request):
            self.pool = file
        else:
            self.others.append(file)


def _signs_of_a_log(file: Sampled) -> int:
    signs = [
        file.column("reward"),
        file.time,
        file.having(NAMES["position"] + "(?<!rank)"),
        file.column("propensity"),
    ]
    is_catalogue = file.is_unique(file.column("action")) and not file.column("reward")
    hints = (
        2 * file.is_called("log")
        - (file.is_called("events") or file.is_called("pool"))
        - bool(file.having("score"))
    )
    return 0 if is_catalogue or not any(signs[:3]) else max(1, 3 + sum(map(bool, signs)) + hints)
