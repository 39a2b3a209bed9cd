"""Saved memories of formats 1 and 2, which named their arrays and settings after the code."""

import re
from typing import Any

import numpy as np

_LEARNT = r"^(memory/learnt/(?:cautious/|bold/)?)"
_CORRECTIONS = "NeighborCorrection", "NetworkCorrection"
_RULES = {"Redirect": "redirects"} | dict.fromkeys(_CORRECTIONS, "correction")
_ADDED_BY_FORMAT_2 = re.compile(
    r"^memory/history/|/rules/response/.*notes/(reached|located|failed)"
)


def settings(old: dict[str, Any]) -> dict[str, Any]:
    """An agent's settings as format 3 has them."""
    new = _renamed(old, r"\.own\b", "")  # a user's part takes the place of its wrapper
    for planner in [name for name, kind in old.items() if kind == "Planner"]:
        inside = {k.removeprefix(f"{planner}."): v for k, v in new.items() if _is_in(k, planner)}
        new = {k: v for k, v in new.items() if not _is_in(k, planner)}
        kinds = {k.removeprefix(f"{planner}."): v for k, v in old.items()}
        new |= {f"{planner}.{k}": v for k, v in _of_planner(inside, kinds).items()}
    return new


def _of_planner(old: dict[str, Any], kinds: dict[str, Any]) -> dict[str, Any]:
    new = {"width": 1, "weight": 1.0, "fall_back_after": 0, "make_room": False} | old
    new["rules"] = "Chain"
    is_own_set = "OwnSet" in (
        kinds.get("response.incorrect"),
        kinds.get("response.response.incorrect"),
    )
    if new["response"] == "Avoid":
        new = _renamed(new, r"^response\.barriers", "rules.barriers")
        new = _renamed(new, r"^response\.response", "response")
    judge: dict[str, Any] = {"judge": "Exact"}
    if is_own_set:
        own = {k: v for k, v in new.items() if k.startswith("response.incorrect")}
        judge = _renamed(own, r"^response\.incorrect", "judge")
    elif new.get("response.incorrect") == "Hyperspheres":
        new["response.incorrect"] = "Spheres"
        judge = {"judge": "Threshold", "judge.threshold": new.pop("response.incorrect.threshold")}
    elif new["response"] in _CORRECTIONS:
        judge = {"judge": "Threshold", "judge.threshold": new["response.threshold"]}
    else:
        del new["response.incorrect.capacity"]
    new = _renamed(new, r"^noise", "judge") | _renamed(
        judge, "^judge", "judge.floor" if "noise" in new else "judge"
    )
    if kinds["values"] == "TableValues":
        del new["values.capacity"]
    if kinds["values"] == "CellValues":
        new.setdefault("values.revisit", 0.0)
    if "guide" in new:
        new = _renamed(_renamed(new, r"^values", "values.values"), r"^guide", "values")
    new = _renamed(new, r"^response", f"rules.{_RULES.get(new['response'], 'response')}")
    return _renamed(_renamed(new, r"^habits", "rules.repeats"), r"^belief", "rules.belief")


def arrays(
    stored: dict[str, Any], old: dict[str, Any], version: str, blank: dict[str, Any]
) -> dict[str, Any]:
    """The arrays as format 3 has them. `old` are their settings, and `blank` a fresh memory's."""
    kinds = {kind for name, kind in old.items() if isinstance(kind, str) and ".own" not in name}
    rule, changes = next((_RULES[kind] for kind in kinds & {*_RULES}), "response"), []
    if old["policy"] != "Planner" and old["policy"] != "Adaptive":
        first, second = ("", "route/") if old["policy"] == "PlanKeeper" else _Q_LEARNING
        changes += [(rf"{_LEARNT}0/", rf"\1{first}"), (rf"{_LEARNT}1/", rf"\1{second}")]
    if "Avoid" in kinds:
        changes += [(rf"{_LEARNT}response/1", r"\1rules/barriers")]
        changes += [(rf"{_LEARNT}response/0", r"\1response")]
    if "ExactSet" in kinds:
        changes += [(rf"{_LEARNT}response/rows/0", r"\1response/rows/members")]
        changes += [(rf"{_LEARNT}response/rows/1", r"\1response/rows/notes")]
    changes += [
        (rf"{_LEARNT}response", rf"\1rules/{rule}"),
        (rf"{_LEARNT}habits", r"\1rules/repeats"),
        (rf"{_LEARNT}belief", r"\1rules/belief"),
        (rf"{_LEARNT}noise", r"\1judge"),
        (rf"{_LEARNT}guide", r"\1values/guide"),
    ]
    for change in changes:
        stored = _renamed(stored, *change)
    if version == "1":
        stored = _from_format_1(stored, blank)
    if "memory/history/size" in stored:
        # When a move was made is not known, so each counts as the latest.
        size, steps = (stored[f"memory/{name}"][..., None] for name in ("history/size", "steps"))
        rows = np.arange(stored["memory/history/wrong"].shape[-1])
        stored["memory/history/times"] = np.where(rows < size, steps - 1, -1).astype(np.int32)
    return stored


_Q_LEARNING = "values/", "transitions/"


def _from_format_1(stored: dict[str, Any], blank: dict[str, Any]) -> dict[str, Any]:
    """Format 1 marked a blank value by NaN. It had no history, and CMAX++'s notes were bare."""
    migrated = {k: np.asarray(leaf) for k, leaf in blank.items() if _ADDED_BY_FORMAT_2.search(k)}
    # It may have met wrong moves that no history lists.
    migrated["memory/history/complete"] = np.asarray(stored.get("memory/steps") == 0)
    for name, array in stored.items():
        is_table = name.startswith("memory/learnt/") and name.endswith("/rows")
        migrated[name] = np.where(np.isnan(array), -np.inf, array) if is_table else array
    return migrated


def _renamed(named: dict[str, Any], pattern: str, replacement: str) -> dict[str, Any]:
    """Where a renamed entry meets one that stays, the renamed one wins."""
    staying = {name: value for name, value in named.items() if not re.search(pattern, name)}
    moved = {
        re.sub(pattern, replacement, k, count=1): v for k, v in named.items() if k not in staying
    }
    return staying | moved


def _is_in(name: str, planner: str) -> bool:
    return name.startswith(f"{planner}.")
