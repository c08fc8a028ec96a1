import shutil

import numpy as np
import pandas as pd
import pytest
from obp.dataset import OpenBanditDataset
from obp.ope import InverseProbabilityWeighting

from obp_mips import OpenBanditEmbeddingDataset
from tests.reference import stock_dataset_works


@stock_dataset_works
@pytest.mark.parametrize("policy", ["random", "bts"])
@pytest.mark.parametrize(("campaign", "n_items"), [("all", 80), ("men", 34), ("women", 46)])
def test_flattening_leaves_ips_unchanged(policy, campaign, n_items):
    ours, stock = OpenBanditEmbeddingDataset(policy, campaign), OpenBanditDataset(policy, campaign)
    flat = ours.obtain_batch_bandit_feedback()
    target = np.random.default_rng(0).dirichlet(np.ones(n_items), 3).T
    target = np.broadcast_to(target, (ours.n_rounds, n_items, 3))
    ips = InverseProbabilityWeighting().estimate_policy_value
    assert ips(**flat, action_dist=ours.flatten_action_dist(target)) == pytest.approx(
        ips(**stock.obtain_batch_bandit_feedback(), action_dist=target)
    )
    assert flat["context"].sum(axis=0).tolist() == stock.context.sum(axis=0).tolist()
    assert flat["p_e_a"][flat["action"][:, None], flat["action_embed"], np.arange(4)].all()
    assert ("pi_b" in flat) == (policy == "random")
    assert not ours.data.columns.str.contains("affinity").any()


def test_samples_and_splits_stay_aligned():
    data = OpenBanditEmbeddingDataset("random", "men")
    keys = ["action", "reward", "pscore", "position", "context", "action_embed"]

    def rows(feedback):
        assert {len(feedback[key]) for key in [*keys, "pi_b"]} == {feedback["n_rounds"]}
        return list(map(tuple, np.column_stack([feedback[key] for key in keys])))

    train, test = data.obtain_batch_bandit_feedback(is_timeseries_split=True)
    assert rows(train) + rows(test) == rows(data.obtain_batch_bandit_feedback())
    sample = data.sample_bootstrap_bandit_feedback(500, is_timeseries_split=True, random_state=0)
    assert set(rows(sample)) <= set(rows(train))
    assert sample["pscore"] == pytest.approx(sample["pi_b"][:, 0, 0])


def test_a_missing_slot_or_item_renumbers_nothing(tmp_path):
    folder = tmp_path / "random" / "men"
    shutil.copytree(OpenBanditEmbeddingDataset("random", "men").data_path, folder)
    log = pd.read_csv(folder / "men.csv", index_col=0)
    log.query("position != 2 and item_id < 30").to_csv(folder / "men.csv")
    data = OpenBanditEmbeddingDataset("random", "men", tmp_path)
    assert (data.n_actions, set(data.action % 3)) == (102, {0, 2})
