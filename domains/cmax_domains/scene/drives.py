"""Chooses the actuators to plan with, and fits our servo to those that need one."""

import dataclasses
from collections.abc import Callable

import mujoco
import numpy as np

from cmax_domains.scene.feedback import Feedback, lacks_servo, moments
from cmax_domains.scene.files import first_pose
from cmax_domains.scene.servos import Servos
from cmax_domains.scene.sizes import Sizes, Unmoved, is_solid
from cmax_domains.scene.wheels import Base

MAX_SERVOS = 64
_FIRST_STRIDE = 0.1  # in metres or radians, until the real ones have been measured


def fitted(
    model: mujoco.MjModel, world: mujoco.MjModel, motors: bool, measure: Callable[[Servos], Sizes]
) -> tuple[Servos, Servos, Sizes]:
    """The servos of the model and of the world, and the model's sizes.

    Motors are left idle if position actuators can move the body, unless `motors` asks for them.
    """
    if not motors and len(Servos.of(model, motors=False).numbers):
        servos, true_servos = _alike(model, world, motors=False)
        try:
            return servos, true_servos, measure(servos)
        except Unmoved:
            if not lacks_servo(model).any():
                raise
    servos, true_servos = _alike(model, world, motors=True)
    if not servos.ours.any():
        return servos, true_servos, measure(servos)
    start, driven = first_pose(model), moments(model)[lacks_servo(model)].any(axis=0)
    base = Base.of(model, start, driven, is_solid(model))

    def with_feedback(strides: np.ndarray | float) -> Servos:
        lengths = np.ones(model.nactuator)
        lengths[servos.numbers] = np.abs(strides * servos.gears)
        feedback = Feedback.of(model, start, lengths, base.carried if base else np.zeros(model.nv))
        return dataclasses.replace(servos, feedback=feedback, base=base)

    # How hard a servo may pull depends on its stride, which is found by trying the servo.
    servos = with_feedback(measure(with_feedback(_FIRST_STRIDE)).strides)
    return servos, dataclasses.replace(true_servos, feedback=servos.feedback), measure(servos)


def _alike(model: mujoco.MjModel, world: mujoco.MjModel, motors: bool) -> tuple[Servos, Servos]:
    ours, theirs = Servos.of(model, motors), Servos.of(world, motors)
    if not len(ours.numbers):
        raise ValueError(
            "model has no actuator to plan with: it needs a <position>, or a <motor> or <velocity> "
            "with no delay or filter, on a hinge, a slide or a fixed tendon"
        )
    if len(ours.numbers) > MAX_SERVOS:
        raise ValueError(f"model has {len(ours.numbers)} servos; the limit is {MAX_SERVOS}")
    for one, other in ((ours, theirs), (theirs, ours)):
        for name, number, is_ours in zip(one.names, one.numbers, one.ours, strict=True):
            if number not in other.numbers[other.ours == is_ours]:
                kind = "a motor or a velocity actuator" if is_ours else "a position actuator"
                raise ValueError(f"world and model differ in whether actuator {name!r} is {kind}")
    return ours, theirs
