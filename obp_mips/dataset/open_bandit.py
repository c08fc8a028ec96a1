"""The Open Bandit Dataset (Saito, Aihara, Matsutani and Narita, 2021), with item embeddings."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from obp.dataset import OpenBanditDataset
from sklearn.utils import check_random_state

from ..validation import as_codes, as_finite, check_integer, check_number, require

N_POSITIONS = 3
ITEM_CATEGORIES = ["item_feature_1", "item_feature_2", "item_feature_3"]
LOG_COLUMNS = ["timestamp", "item_id", "position", "click", "propensity_score"]


@dataclass
class OpenBanditEmbeddingDataset(OpenBanditDataset):
    """The Open Bandit Dataset as the MIPS paper uses it: an action is an item in a position.

    Action `3 * item + position` has as its embedding the item's three categories and the position.
    So `n_actions` is `3 * n_items`, `len_list` is 1, `position` is all zeros, and `pscore` is a
    third of the logged propensity. Pass policies over items through `flatten_action_dist`.

    The feedback adds `action_embed`, `p_e_a` and, for the random policy, `pi_b`. The arguments are
    those of `OpenBanditDataset`.
    """

    n_positions = N_POSITIONS

    @property
    def n_items(self) -> int:
        return len(self.item_context)

    @property
    def n_actions(self) -> int:
        return self.n_items * N_POSITIONS

    def load_raw_data(self) -> None:
        """Read the needed columns, leaving out the affinity columns that are most of the file."""
        path = self.data_path / self.raw_data_file
        header = pd.read_csv(path, nrows=0)
        user_types = {name: "category" for name in header if name.startswith("user_feature")}
        data = pd.read_csv(path, usecols=[*LOG_COLUMNS, *user_types], dtype=user_types)
        items = pd.read_csv(self.data_path / "item_context.csv", index_col=0)
        self.item_context = items.sort_values("item_id", ignore_index=True)
        ids = self.item_context["item_id"].to_numpy()
        require(ids == np.arange(len(ids)), "item_context.csv", "number its items from 0", ids)

        item = as_codes(data["item_id"], "item_id", (1,), self.n_items)
        slot = as_codes(data["position"], "position", (1,))
        require((slot >= 1) & (slot <= N_POSITIONS), "position", "be 1, 2 or 3", slot)
        data["action"] = item * N_POSITIONS + slot - 1
        self.data = data.sort_values("timestamp", kind="stable")
        self.action = self.data["action"].to_numpy()
        self.position = np.zeros(len(data), int)
        self.reward = self.data["click"].to_numpy()
        self.pscore = self.data["propensity_score"].to_numpy() / N_POSITIONS

    def pre_process(self) -> None:
        users = self.data.filter(like="user_feature")
        users = users.apply(lambda c: c.cat.reorder_categories(sorted(c.cat.categories)))
        self.context = pd.get_dummies(users, drop_first=True, dtype=np.uint8).to_numpy()

        items = self.item_context
        categories = [pd.factorize(items[name], sort=True)[0] for name in ITEM_CATEGORIES]
        item, slot = np.divmod(np.arange(self.n_actions), N_POSITIONS)
        self.action_features = np.column_stack([*(codes[item] for codes in categories), slot])
        numeric = items["item_feature_0"].to_numpy()[item]
        self.action_context = np.column_stack([self.action_features, numeric])
        levels = np.arange(self.action_features.max() + 1)
        self.p_e_a = (self.action_features[:, None] == levels[:, None]).astype(float)

    def flatten_action_dist(self, action_dist: np.ndarray) -> np.ndarray:
        """Turn `(n_rounds, n_items, 3)` into `(n_rounds, n_actions, 1)`, in this dataset's order.

        A broadcast array stays one, so a context-free policy takes no memory.
        """
        action_dist = np.asarray(action_dist)
        if action_dist.shape[1:] != (self.n_items, N_POSITIONS):
            raise ValueError(
                f"`action_dist` must have shape (n_rounds, {self.n_items}, {N_POSITIONS}), "
                f"but it has shape {action_dist.shape}"
            )
        is_shared = action_dist.strides[0] == 0
        rows = as_finite(action_dist[:1] if is_shared else action_dist, "action_dist", (3,))
        flat = rows.reshape(len(rows), self.n_actions, 1) / N_POSITIONS
        return np.broadcast_to(flat, (len(action_dist), self.n_actions, 1)) if is_shared else flat

    def obtain_batch_bandit_feedback(
        self, test_size: float = 0.3, is_timeseries_split: bool = False
    ) -> Any:
        """The whole log or, with `is_timeseries_split`, its earlier and its later rounds."""
        cut = self._n_training_rounds(test_size, is_timeseries_split)
        if is_timeseries_split:
            return self._feedback(slice(cut)), self._feedback(slice(cut, None))
        return self._feedback(slice(None))

    def sample_bootstrap_bandit_feedback(
        self,
        sample_size: int | None = None,
        test_size: float = 0.3,
        is_timeseries_split: bool = False,
        random_state: int | None = None,
    ) -> dict[str, Any]:
        """Rounds drawn with replacement: from the earlier ones only, if the log is split."""
        n_rounds = self._n_training_rounds(test_size, is_timeseries_split)
        sample_size = n_rounds if sample_size is None else sample_size
        check_integer(sample_size, "sample_size", 1, n_rounds)
        return self._feedback(check_random_state(random_state).choice(n_rounds, sample_size))

    def _n_training_rounds(self, test_size: float, is_timeseries_split: bool) -> int:
        if not isinstance(is_timeseries_split, bool):
            raise TypeError(
                f"`is_timeseries_split` must be a bool, but it is {is_timeseries_split!r}"
            )
        if not is_timeseries_split:
            return self.n_rounds
        check_number(test_size, "test_size", 0, 1)
        return int(self.n_rounds * (1.0 - test_size))

    def _feedback(self, rows: slice | np.ndarray) -> dict[str, Any]:
        action = self.action[rows]
        feedback = {
            "n_rounds": len(action),
            "n_actions": self.n_actions,
            "action": action,
            "position": self.position[rows],
            "reward": self.reward[rows],
            "pscore": self.pscore[rows],
            "context": self.context[rows],
            "action_context": self.action_context,
            "action_embed": self.action_features[action],
            "p_e_a": self.p_e_a,
        }
        if self.behavior_policy == "random":
            shape = (len(action), self.n_actions, 1)
            feedback["pi_b"] = np.broadcast_to(1 / self.n_actions, shape)
        return feedback
