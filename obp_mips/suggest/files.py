"""What each file is, by its first rows and, failing those, by its name."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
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
#: The pattern of a column's `normal` name, by its role in a log.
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
#: The pattern in a file's name that hints at each kind of file.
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
    stated: Mapping[str, str]  # By role: columns that the user named, or that the files share.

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
        """The stem without its numbers, which it shares with the files of other days."""
        return re.sub(r"[\W_]*(week|day|part|w)?[\W_]*\d+", "", self.stem) or self.stem

    def is_called(self, kind: str) -> bool:
        """Whether its name hints at a `kind`, which is a key of `_HINTS` or a pattern."""
        return bool(re.search(_HINTS.get(kind, kind), self.stem.lower().replace("_", " ")))

    def matching(self, pattern: str) -> list[str]:
        """Return the columns whose `normal` names match."""
        return [name for name in self.names if re.fullmatch(pattern, normal(name))]

    def first_matching(self, pattern: str) -> str | None:
        return next(iter(self.matching(pattern)), None)

    def column(self, role: str) -> str | None:
        """Return the column that was stated for a role, or else the first with a usual name."""
        name = self.first_matching(_exactly(self.stated[role])) if role in self.stated else None
        return name or self.first_matching(NAMES[role])

    def numbers(self, name: str) -> np.ndarray:
        return self.rows.numbers(name)

    def is_unique(self, name: str | None) -> bool:
        if name is None:
            return False
        return len(pc.unique(as_text(self.rows.column(name)))) == self.rows.n_rows

    def holds_lists(self, name: str | None) -> bool:
        return name is not None and is_nested(self.rows.column(name))

    @cached_property
    def time(self) -> str | None:
        """The first column that is named as a time and holds dates. Days come after exact times."""
        usual = [name for known in TIME_NAMES for name in self.matching(normal(known))]
        names = sorted([*usual, *self.matching(MOMENT.pattern)], key=is_a_day)
        return next((n for n in names if self.table and Clock.of(self.table, n).is_plausible), None)

    @cached_property
    def order(self) -> list[str]:
        """The columns that could order a policy's items: ranks, scores or probabilities."""
        return self.matching("|".join([*ORDER_NAMES.values(), "probability"]))

    @cached_property
    def vector(self) -> list[str]:
        """The columns of its vectors, if the table holds nothing else but an id and a bias."""
        groups = [[name] for name in self.names if self._holds_vectors(name)]
        groups += [group for group in numbered(self.names).values() if len(group) > 3]
        columns = max(groups, key=len, default=[])
        rest = set(self.names) - {*columns, *self.matching(".*bias|intercept|validfrom")}
        return columns if len(rest) == 1 else []

    def _holds_vectors(self, name: str) -> bool:
        """Whether its cells are lists of fractions. Lists of whole numbers would be ids."""
        cells = self.rows.column(name)
        if not vector_length(cells) or name in self.order:
            return False
        return "." in str(cells[:3].to_pylist())


@dataclass
class Files:
    """The files that were given, by what each is taken for."""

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
    def of(cls, paths: Sequence[str], reader: Reader, stated: Mapping[str, str]) -> Files:
        """Open the files and sort them. `stated` has the columns that the user named, by role."""
        expected = [*stated.values(), "item_id", "user_id"]
        stated = dict(stated)  # The files share it, and it grows.
        files = []
        for path in paths:
            table = None if is_arrays(path) else reader.open(path, path, expected, is_held=False)
            files.append(Sampled(path, table, stated))
        if not any(file.column("action") for file in files):
            stated["action"] = _shared_item_id(files)
        log = _likeliest_log(files)
        for role, column in stated.items():
            if not log.matching(_exactly(column)):
                raise ValueError(
                    f"--{role} must be a column of the log, but {log.path} has {some(log.names)}"
                )
        if not log.column("user") and (user := _shared_user_id(log, files)):
            stated["user"] = user
        result = cls(log)
        for file in result._take_factors([file for file in files if file is not log]):
            result._place(file)
        return result

    def _take_factors(self, files: list[Sampled]) -> list[Sampled]:
        """Add a policy for each pair of users' and items' vectors, and return the other files."""
        vectors = [file for file in files if file.table is None or file.vector]
        users = [file for file in vectors if file.column("user") or file.is_called("user")]
        items = [file for file in vectors if file not in users]
        by_path = attrgetter("path")
        pairs = list(zip(sorted(users, key=by_path), sorted(items, key=by_path), strict=False))
        pairs += [(file, file) for file in items[len(users) :] if file.path.endswith(".npz")]
        for first, second in pairs:
            name = re.sub(r"(?i)[_ -]*(users?|factors?|vectors?|embeddings?)[_ -]*", "", first.stem)
            self._add_policy(name or Path(first.path).parent.name or "factors", [first, second])
        return [file for file in files if not any(file in pair for pair in pairs)]

    def _add_policy(self, name: str, files: list[Sampled]) -> None:
        if not self.production and re.search(_HINTS["production"], name.lower().replace("_", " ")):
            self.production = files
        else:
            self.candidates[f"{name}_2" if name in self.candidates else name] = files

    def _place(self, file: Sampled) -> None:
        """File a table under the first kind that its columns and its name fit."""
        has_ratings = file.matching("ratings?") and file.time
        if file.table is None or file.is_called("harm") or has_ratings:
            self.others.append(file)
            return
        log = self.log
        if file.names == log.names and (file.column("reward") or file.series == log.series):
            self.more_logs.append(file)
            return

        item, user, request = map(file.column, ("action", "user", "request"))
        if not item and not user:
            item = file.first_matching("id")
        is_keyed = bool(user or request)
        has_lists = is_keyed and any(map(file.holds_lists, file.names)) and not file.vector
        has_items = bool(item or has_lists)
        is_by_item = not is_keyed and not file.is_called("events") and file.is_unique(item)
        is_by_user = not item and file.is_unique(user)
        is_catalogue = is_by_item and (not file.order or file.is_called(f"{ITEM_WORDS}|catalog"))
        is_users = is_by_user and (file.is_called(NAMES["user"]) or not (has_lists or file.time))
        is_called_events = file.is_called("events") and not file.matching("score|probability")

        if is_catalogue and not self.items:
            self.items = file
        elif file.is_called("pool") and has_items and not self.pool:
            self.pool = file
        elif is_users and not self.users:
            self.users = file
        elif is_called_events or (file.time and not file.order and not has_lists):
            self.events.append(file)
        elif (file.order and item) or (has_lists and not request):
            self._add_policy(file.stem, [file])
        elif has_items and is_keyed and not self.pool:
            self.pool = file
        else:
            self.others.append(file)


def _exactly(column: str) -> str:
    """Return the pattern that matches only this column's `normal` name."""
    return re.escape(normal(column))


def _shared_item_id(files: Sequence[Sampled]) -> str:
    """Return the column that most files share, of those that are unique in one and name no user."""
    unique = {name for file in files for name in file.names if file.is_unique(name)}
    ids = {name for name in unique if not PERSON.fullmatch(normal(name))}
    counts = Counter(name for file in files for name in file.names if name in ids)
    if not counts or max(counts.values()) < 2:
        paths = [file.path for file in files]
        raise ValueError(f"No column of {some(paths)} looks like an item's id. Name it as --action")
    return counts.most_common(1)[0][0]


def _shared_user_id(log: Sampled, files: Sequence[Sampled]) -> str | None:
    """Return the log's first id that has no other role, repeats, and is in another file too."""
    taken = (log.column("action"), log.column("request"))
    ids = [n for n in log.names if is_id(n) and n not in taken and not log.is_unique(n)]
    return next((name for name in ids if sum(name in file.names for file in files) > 1), None)


def _likeliest_log(files: Sequence[Sampled]) -> Sampled:
    logs = [file for file in files if file.column("action") and _log_score(file) > 0]
    if not logs:
        paths = [file.path for file in files]
        raise ValueError(
            f"One of {some(paths)} must be a log, with an item's id and a reward, a time or a "
            "slot, but none is"
        )
    return max(logs, key=lambda file: (_log_score(file), file.rows.n_rows))


def _log_score(file: Sampled) -> int:
    """Return 0 if the file cannot be a log, and otherwise more for each sign that it is one."""
    reward = file.column("reward")
    signs = [reward, file.time, file.matching(NAMES["position"] + "(?<!rank)")]
    is_catalogue = file.is_unique(file.column("action")) and not reward
    if is_catalogue or not any(signs):
        return 0
    score = 3 + sum(map(bool, [*signs, file.column("propensity")]))
    if file.is_called("log"):
        score += 2
    if file.is_called("events") or file.is_called("pool"):
        score -= 1
    if file.matching("score"):
        score -= 1
    return score
