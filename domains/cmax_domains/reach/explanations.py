"""What the user is told about collisions: which pairs are left out, and which are in the way."""

import numpy as np

from cmax_domains._robots import solids
from cmax_domains.reach.arm import Arm
from cmax_domains.reach.gauge import HULL_ADVICE, Pair
from cmax_domains.reach.survey import Survey

_SRDF_ADVICE = "If the real links cannot touch, list the pair in an SRDF file and give --srdf."
_RESTRICTIVE = 0.3
"""A pair that rules out this share of all poses is worth a note."""
_NEAR = 0.1
"""As a share of the reach: shapes that are further apart than this are not to blame."""
_NAMED, _LOOKS = 3, 32


def notes(arm: Arm, survey: Survey) -> list[str]:
    """What is not checked, and what restricts the arm most."""
    gauge, lines = survey.gauge, []
    for reason in dict.fromkeys(survey.excused.values()):
        names = (gauge.name(*pair) for pair, why in survey.excused.items() if why == reason)
        lines.append(f"hubs not checked, since {reason}: {'; '.join(dict.fromkeys(names))}")
    roots = arm.chain.model.body_rootid[arm.chain.model.geom_bodyid]
    if any(gauge.advice(pair[1]) for pair in survey.excused if len({*roots[[*pair]]}) > 1):
        lines.append(HULL_ADVICE)
    if excluded := arm.chain.described.excluded:
        lines.append(f"pairs of links that the file or its SRDF excludes: {len(excluded)}")
    if max(survey.shares.values(), default=0) > _RESTRICTIVE:
        lines.append(worst_pairs(survey, _RESTRICTIVE))
    return lines


def worst_pairs(survey: Survey, least: float = 0.0) -> str:
    """The pairs that rule out the most poses."""
    worst: dict[str, Pair] = {}
    for pair in sorted(survey.shares, key=lambda pair: -survey.shares[pair]):
        if survey.shares[pair] > least and len(worst) < _NAMED:
            worst.setdefault(survey.gauge.name(*pair), pair)
    listed = "; ".join(f"{name} ({survey.shares[pair]:.0%})" for name, pair in worst.items())
    advice = survey.gauge.advice(*(shape for pair in worst.values() for shape in pair))
    return f"These pairs rule out the most poses: {listed}.{advice} {_SRDF_ADVICE}" * bool(worst)


def blame(arm: Arm, survey: Survey, poses: np.ndarray) -> tuple[float, str]:
    """The usual gap of the shapes that come closest in `poses[n, joints]`, and a sentence on it."""
    kinds = arm.chain.model.geom_type[survey.gauge.wholes]
    pairs = np.array(survey.checked, int).reshape(-1, 2)
    pairs = pairs[(kinds[pairs] != solids.HEIGHT_FIELD).all(axis=1)].tolist()
    if not pairs:
        return np.inf, ""
    gaps = survey.gauge.gaps(pairs, poses[:_LOOKS], _NEAR * arm.reach)
    worst = int(np.bincount(gaps.argmin(axis=0)).argmax())
    gap, pair = float(np.median(gaps[worst])), pairs[worst]
    if gap >= _NEAR * arm.reach:
        return gap, ""
    how = f"overlap by {-gap:.3g} m" if gap < 0 else f"are {gap:.3g} m apart, within the margin"
    return gap, f"In the model, {survey.gauge.name(*pair)} {how}.{survey.gauge.advice(*pair)}"


def start_warning(arm: Arm, survey: Survey, state: np.ndarray) -> str | None:
    """What to tell the user if a real arm is found in a collision."""
    gap, sentence = blame(arm, survey, np.asarray(state)[None])
    start = "the arm starts in a collision, so it may only move away from it."
    return f"{start} {sentence}" if gap < 0 else None
