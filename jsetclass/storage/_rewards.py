"""Rewards in the saved format: a kind, and its parameters by name."""

from typing import Any

from jsetclass import rewards
from jsetclass.rewards._hierarchy import Hierarchy
from jsetclass.rewards._ranking import Partition
from jsetclass.storage._parts import Custom

# Each kind's class, and the names under which its pytree's children are saved, in their order.
KINDS: dict[str, tuple[type[rewards.Reward], tuple[str, ...]]] = {
    "adaptive": (rewards.Adaptive, ("c", "penalty", "free")),
    "block_penalty": (rewards.BlockPenalty, ("hit", "miss", "blocks")),
    "composite": (rewards.Composite, ("a", "b", "blocks")),
    "exhaustive": (rewards.Exhaustive, ("table",)),
    "indifference_zone": (rewards.IndifferenceZone, ("r",)),
    "joint_multi_label": (rewards.JointMultiLabel, ("g",)),
    "most_probable": (rewards.MostProbable, ("m",)),
    "multi_label": (rewards.MultiLabel, ("g",)),
    "proportion": (rewards.Proportion, ("c",)),
    "reject": (rewards.Reject, ("r",)),
    "relative": (rewards.Relative, ("rho",)),
    "size_penalty": (rewards.SizePenalty, ("g",)),
    "threshold": (rewards.Threshold, ("c",)),
    "tree": (rewards.Tree, ("scale", "costs", "levels")),
    "utility": (rewards.Utility, ("u",)),
    "wrong_class_penalty": (rewards.WrongClassPenalty, ("hit", "miss", "blocks")),
}
KIND_OF = {reward_class: kind for kind, (reward_class, _) in KINDS.items()}


def _write(reward: rewards.Reward) -> dict[str, Any]:
    kind = KIND_OF[type(reward)]
    entry = dict(zip(KINDS[kind][1], reward.tree_flatten()[0], strict=True))
    if entry.get("blocks") is not None:
        entry["blocks"] = entry["blocks"].index
    if "levels" in entry:
        entry["levels"] = entry["levels"].levels
    return {"kind": kind} | entry


def _read(entry: dict[str, Any]) -> rewards.Reward:
    reward_class, names = KINDS[entry["kind"]]
    if entry.get("blocks") is not None:
        entry = entry | {"blocks": Partition(entry["blocks"])}
    if "levels" in entry:
        entry = entry | {"levels": Hierarchy(entry["levels"])}
    return reward_class.tree_unflatten((), [entry[name] for name in names])


REWARD = Custom(_write, _read)
