"""What a robot says of a touch reaches the rules, however the agent is run."""

import dataclasses
import shutil

import jax
import jax.numpy as jnp
import pytest

import cmax_jax as cx
from tests.rooms import KEY

MODEL = cx.Model(
    num_actions=2,
    step=lambda params, state, action: state + 1 + action,
    is_goal=lambda goal, state: state >= goal,
    heuristic=lambda goal, state: jnp.maximum(goal - state, 0) / 2,
    no_contact={"force": 0.0},
)


class Forces(cx.Rule):
    def init(self, context, start):
        return jnp.zeros(())

    def learn(self, total, context, lesson):
        return total + lesson.contact["force"], False


AGENT = cx.planner(MODEL, cx.Penalize(), Forces(), expansions=1, capacity=64)


class Robot:
    """Its long move from 2 is blocked."""

    def __init__(self, said):
        self.at, self.said = 0, said

    def observe(self):
        return self.at

    def move(self, action):
        if (self.at, action) == (2, 1):
            return self.said
        self.at += 1 + action
        return None

    def stop(self):
        pass


def world_step(force, state, action):
    blocked = (state == 2) & (action == 1)
    return force, state + ~blocked * (1 + action), False, {"force": blocked * force}


@pytest.mark.slow
def test_a_simulated_contact_is_learnt_and_is_shown_again_after_forgetting_other_moves():
    trials = jax.vmap(lambda force: cx.Trial(KEY, 0, 7, world=force))(jnp.array([1.5, 4.0]))
    memories = cx.rollout_batch(AGENT, world_step, trials, keep_memory=True).memory
    assert memories.learnt.Forces.tolist() == [1.5, 4.0]
    memory = jax.tree.map(lambda leaf: leaf[1], memories)
    assert AGENT.forget(memory, older_than=50).learnt.Forces == 4
    assert AGENT.forget(memory).learnt.Forces == 0


def test_a_robots_contact_is_learnt_and_survives_in_the_journal(tmp_path):
    def as_if_killed(step):
        if step.surprised:
            shutil.copytree(tmp_path / "run", tmp_path / "left")

    (tmp_path / "run").mkdir()
    blank, robot = AGENT.init(KEY, 0, 7), Robot({"force": 2.5})
    report = cx.execute(AGENT, robot, blank, checkpoint=tmp_path / "run/m", callback=as_if_killed)
    assert (report.status, report.memory.learnt.Forces) == (cx.Status.GOAL, 2.5)
    assert cx.load_memory(tmp_path / "left/m", AGENT, blank).learnt.Forces == 2.5


def test_a_contact_that_makes_no_sense_is_a_fault_but_only_for_a_model_that_takes_one():
    with pytest.raises(cx.RobotFault, match="the robot's contact must have the keys force"):
        cx.execute(AGENT, Robot("ouch"), AGENT.init(KEY, 0, 7))
    numb = cx.cmax(dataclasses.replace(MODEL, no_contact=None), expansions=1, capacity=64)
    assert cx.execute(numb, Robot("ouch"), numb.init(KEY, 0, 7)).status == cx.Status.GOAL
    with pytest.raises(ValueError, match="contact was given, but the model has no no_contact"):
        numb.observe(numb.init(KEY, 0, 7), 0, 0, 1, contact={"force": 1.0})
