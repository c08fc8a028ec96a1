"""Four public sets of interactions, which the user supplies in one folder."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

#: Who had which item, and the items' own features.
Interactions = tuple[sparse.csr_matrix, pd.DataFrame]

LIKED_JOKE = 5.0


def _matrix(rows: Sequence[Sequence[int]], n_items: int) -> sparse.csr_matrix:
    starts = np.cumsum([0, *map(len, rows)])
    items = np.array([item for row in rows for item in row], int)
    return sparse.csr_matrix((np.ones(len(items)), items, starts), (len(rows), n_items))


def movielens(folder: Path) -> Interactions:
    """MovieLens 100K (Harper and Konstan, 2015), in the layout of GroupLens or of RecBole."""
    columns = {"sep": "\t", "names": ["user", "item", "rating", "time"]}
    if (folder / "u.data").exists():
        ratings = pd.read_csv(folder / "u.data", **columns)
        films = pd.read_csv(
            folder / "u.item", sep="|", header=None, index_col=0, encoding="latin-1"
        )
        year, genres = (
            films[2].str[-4:],
            [list(map(str, np.flatnonzero(row))) for row in films.loc[:, 5:].values],
        )
    else:
        ratings = pd.read_csv(folder / "ml-100k.inter", header=0, **columns)
        films = pd.read_csv(folder / "ml-100k.item", sep="\t", index_col=0, encoding="latin-1")
        year, genres = films["release_year:token"], list(films["class:token_seq"].str.split())
    rows = ratings.groupby("user")["item"].apply(lambda own: list(films.index.get_indexer(own)))
    features = {
        "year": pd.to_numeric(year, errors="coerce").to_numpy(),
        "genres": list(map("|".join, genres)),
    }
    return _matrix(list(rows), len(films)), pd.DataFrame(features)


def citeulike(folder: Path) -> Interactions:
    """CiteULike-a (Wang, Chen and Li, 2013): users' libraries of articles, which have tags."""
    users, tags = (
        [list(map(int, line.split()[1:])) for line in (folder / name).read_text().splitlines()]
        for name in ("users.dat", "item-tag.dat")
    )
    return _matrix(users, len(tags)), pd.DataFrame({"tags": tags})


def delicious(folder: Path) -> Interactions:
    """Delicious (Tsoumakas, Katakis and Vlahavas, 2008). Users are pages, and items tags."""
    head, data = re.split(r"(?im)^@data\s*$", (folder / "delicious.arff").read_text())
    is_tag = ["TAG_" in line for line in head.splitlines() if line.lower().startswith("@attribute")]
    first, n_tags = is_tag.index(True), sum(is_tag)
    cells = ([int(j) - first for j in re.findall(r"(\d+) 1", line)] for line in data.split("{")[1:])
    return _matrix([[j for j in row if j >= 0] for row in cells], n_tags), pd.DataFrame(
        index=range(n_tags)
    )


def jester(folder: Path) -> Interactions:
    """Jester (Goldberg, Roeder, Gupta and Perkins, 2001): ratings above 5, in complete rows."""
    ratings = pd.read_csv(folder / "jester-data-1.zip", header=None).to_numpy()[:, 1:]
    complete = ratings[(ratings != 99).all(axis=1)]
    return sparse.csr_matrix(1.0 * (complete > LIKED_JOKE)), pd.DataFrame(
        index=range(ratings.shape[1])
    )


#: By the name of each set's folder.
SETS: dict[str, Callable[[Path], Interactions]] = {
    "ml-100k": movielens,
    "citeulike-a": citeulike,
    "delicious": delicious,
    "jester": jester,
}
