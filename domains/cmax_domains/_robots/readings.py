"""What a real arm may report, and how far and how fast it may be sent."""

import math
from collections.abc import Sequence

import mujoco
import numpy as np

import cmax_jax as cx
from cmax_domains._robots import solids
from cmax_domains._robots.chain import Chain, ancestry
from cmax_domains._robots.description import HINGE

_SLACK = 0.2
"""Of a stride: how far a reading may be past a limit, or a joint before the tip from its place."""
_STRAYING = 0.02
"""As a share of the reach: how far any other held joint may take a shape from the model's."""
_TURNS = 2
"""A joint without limits whose followers do not repeat with it may have turned so often."""
_OFFSETS = np.geomspace(1e-3, math.pi, 48)
"""In radians or metres: where a held joint is tried."""
_HELD_ADVICE = (
    "Put those joints back, or tell the model where they are, with a --hold for each of {held}. "
    "If one does not matter, such as a caster, leave it out with --ignore NAME."
)


def readings(
    chain: Chain, stride: float, strides: np.ndarray, reach: float, ignore: Sequence[str]
) -> cx.Readings:
    """An arm may be found outside its soft limits, but is never sent further out."""
    model = chain.model
    held = {model.joint(joint).name: joint for joint in chain.held}
    if unknown := [name for name in ignore if name not in held]:
        raise ValueError(
            f"ignore must name a joint that is not planned, got {unknown[0]!r}; "
            f"choose from {', '.join(held) or 'none'}"
        )
    places, endless = {}, [*np.array(chain.names)[chain.endless].tolist()]
    for name, joint in held.items():
        if name not in ignore and math.isfinite(slack := _slack(chain, stride, reach, joint)):
            at = float(chain.rest[model.jnt_qposadr[joint]])
            places[name] = at - slack, at + slack
            endless += [name] if model.jnt_type[joint] == HINGE else []
    most = np.where(chain.endless, np.inf, 2 * math.pi * _TURNS)[:, None]
    low, high = np.where(np.isinf(chain.hard_limits), most * [-1, 1], chain.hard_limits).T
    speeds = dict(zip(chain.names, chain.speeds.tolist(), strict=True))
    return cx.Readings(
        names=chain.names,
        low=(low - _SLACK * strides).tolist(),
        high=(high + _SLACK * strides).tolist(),
        unit="radians and metres",
        held=places,
        held_advice=_HELD_ADVICE,
        endless=endless,
        speeds={name: speed for name, speed in speeds.items() if math.isfinite(speed)},
        strides=dict(zip(chain.names, strides.tolist(), strict=True)),
        limits=dict(zip(chain.names, map(tuple, chain.limits.tolist()), strict=True)),
    )


def _slack(chain: Chain, stride: float, reach: float, joint: int) -> float:
    """How far a held joint may be from its place. Without end if no shape shows it, as a wheel."""
    model, data = chain.model, chain.at_rest()
    owner, address = model.jnt_bodyid[joint], model.jnt_qposadr[joint]
    if owner in chain.bodies:
        return _SLACK * stride
    carried = [g for g, body in enumerate(model.geom_bodyid) if owner in ancestry(model, body)]
    if not carried:
        return math.inf
    directions = solids.unit_ball().T
    corners = [
        (solids.polytope(model, data, g) - data.geom_xpos[g]) @ data.geom_xmat[g].reshape(3, 3)
        for g in carried
    ]

    def extents(offset: float) -> np.ndarray:
        data.qpos[address] = chain.rest[address] + offset
        mujoco.mj_kinematics(model, data)
        turns = data.geom_xmat[carried].reshape(-1, 3, 3)
        own = [(c @ (t.T @ directions)).max(axis=0) for c, t in zip(corners, turns, strict=True)]
        return own + data.geom_xpos[carried] @ directions

    allowed, slack = extents(0) + _STRAYING * reach, _OFFSETS[0]
    for offset in _OFFSETS:
        if any((extents(side * offset) > allowed).any() for side in (-1, 1)):
            return float(slack)
        slack = offset
    return math.inf
