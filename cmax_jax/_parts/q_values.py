"""Q-values in a table, or as the model's one-step estimate plus a network."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from cmax_jax._agents.algorithm3_replay import Buffer, Replay
from cmax_jax._agents.policy import Context
from cmax_jax._agents.q_learning import Experience, Options
from cmax_jax._arrays import trees
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.table import Table
from cmax_jax._arrays.types import PyTree, Scalar
from cmax_jax._parts.mlp_values import MLPValues
from cmax_jax._parts.network import Trained
from cmax_jax._search.model import CheckedModel


def _backed_up(model: CheckedModel, goal: PyTree, move: Experience, next_q: jax.Array) -> jax.Array:
    rest = jnp.where(model.is_goal(goal, move.after.state), 0, next_q.min())
    return move.before.costs[move.action] + rest


@dataclasses.dataclass(frozen=True)
class TableQ:
    """Every Q(s, ·) starts at the heuristic of s, and the learning rate is 1."""

    capacity: int
    work = 1

    def init(self, model: CheckedModel, context: Context, example: Experience) -> Table:
        """A table in which -inf stands for the heuristic."""
        blank = jnp.full(model.num_actions, -jnp.inf, float)
        return Table.empty(model.key(example.before.state), blank, model.num_states, self.capacity)

    def read(self, model: CheckedModel, store: Table, goal: PyTree, options: Options) -> jax.Array:
        """The Q-values of one state."""
        q = store.read(model.key(options.state))
        q = jnp.where(q == -jnp.inf, model.heuristic(goal, options.state), q)
        return jnp.where(jnp.isfinite(options.costs), q, options.costs)

    def learn(
        self, model: CheckedModel, store: Table, context: Context, experience: Experience
    ) -> tuple[Table, jax.Array]:
        """One backup."""
        next_q = self.read(model, store, context.goal, experience.after)
        key = model.key(experience.before.state)
        taken = jnp.arange(model.num_actions, dtype=jnp.int32) == experience.action
        row = jnp.where(taken, _backed_up(model, context.goal, experience, next_q), store.read(key))
        return store.write(*trees.repeat((key, row, context.active), 1))


@saved_as("online", "target", "buffer")
class _Networks(NamedTuple):
    online: Trained
    target: PyTree
    buffer: Buffer


@dataclasses.dataclass(frozen=True)
class NetworkQ:
    """Q(s, a) = c(s, a) + heuristic(step(s, a)) + a network's output a, with a target network."""

    values: MLPValues
    replay: Replay
    polyak: Scalar

    @property
    def work(self) -> int:
        """The moves replayed after each one."""
        return self.replay.updates * self.replay.batch_size

    def init(self, model: CheckedModel, context: Context, example: Experience) -> _Networks:
        """Networks that add nothing."""
        inputs = self.values._inputs(context.goal, example.before.state)
        online = self.values.network._fresh(context.key, inputs, model.num_actions)
        return _Networks(online, online.weights, self.replay.init(example))

    def read(
        self, model: CheckedModel, store: _Networks, goal: PyTree, options: Options
    ) -> jax.Array:
        """The Q-values of one state."""
        return self._q(model, store.online.weights, goal, options)

    def learn(
        self, model: CheckedModel, store: _Networks, context: Context, experience: Experience
    ) -> tuple[_Networks, jax.Array]:
        """N gradient steps, and then the target network follows."""

        def example(goal: PyTree, move: Experience) -> tuple[jax.Array, jax.Array, jax.Array]:
            target = _backed_up(model, goal, move, self._q(model, store.target, goal, move.after))
            wanted = jnp.minimum(target, self.values.max_target) - _initial(
                model, goal, move.before
            )
            taken = jnp.arange(model.num_actions, dtype=jnp.int32) == move.action
            taken &= context.active & jnp.isfinite(wanted) & ~model.is_goal(goal, move.before.state)
            return self.values._inputs(goal, move.before.state), wanted, taken

        def train(online: Trained, _: Context, goals: PyTree, moves: Experience) -> Trained:
            return self.values.network._descend(online, *jax.vmap(example)(goals, moves))

        buffer = self.replay.remember(store.buffer, experience, context.active)
        online = self.replay.run(buffer, context, train, store.online, lambda m: m.after.state)
        target = optax.incremental_update(online.weights, store.target, 1 - self.polyak)
        target = trees.select(context.active, target, store.target)
        return _Networks(online, target, buffer), jnp.bool_(False)

    def _q(self, model: CheckedModel, weights: PyTree, goal: PyTree, options: Options) -> jax.Array:
        inputs = self.values._inputs(goal, options.state)
        residuals = self.values.network._apply(weights, inputs, model.num_actions)
        return jnp.maximum(_initial(model, goal, options) + residuals, 0)


def _initial(model: CheckedModel, goal: PyTree, options: Options) -> jax.Array:
    at_goal = jax.vmap(functools.partial(model.is_goal, goal))(options.successors)
    rest = jax.vmap(functools.partial(model.heuristic, goal))(options.successors)
    return options.costs + jnp.where(at_goal | (options.costs == jnp.inf), 0, rest)
