"""The planner for a continuous system: Algorithm 2, with its parts sized to what was measured."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cmax_jax._agents.algorithm2_planner import Learnt, Planner
from cmax_jax._agents.chain import chain
from cmax_jax._agents.history import Move, Verdicts
from cmax_jax._agents.policy import NEVER_SAVED, ActInfo, Context, ObserveInfo
from cmax_jax._agents.protocols import Edges
from cmax_jax._arrays import trees
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import PyTree, Scalar, State
from cmax_jax._continuous import controls as tried
from cmax_jax._continuous.rules import CAPACITY, BarriersAhead, ControlSpheres
from cmax_jax._continuous.scales import MAX_HOLD, Scales, measure, offset
from cmax_jax._parts.cell_values import CellValues
from cmax_jax._parts.judges import Noise, Threshold
from cmax_jax._parts.repeat_charge import RepeatCharge
from cmax_jax._parts.responses import Penalize
from cmax_jax._search.cache import Successors
from cmax_jax._search.system import CheckedSystem, per_coordinate

_CELLS = 2**14
_MOST_ZOOM = 32
_LEAST_MISS = 0.3
"""In units. A wrong step that will cost less distance than this leaves no barrier."""
_LIKE_CONTROLS = 0.25
"""As a share of the range of the controls. It is under half, so that two extremes are not alike."""


@saved_as("nearest", "steps", "zoom")
class Stall(NamedTuple):
    """How long the robot has got no nearer to the goal.

    It may be up against something large, so the search takes ever longer moves. Once they are as
    long as can be, small errors are the likelier cause, and ever fewer of those are excused.
    """

    nearest: jax.Array  # the least value of the heuristic so far
    steps: jax.Array  # since it last fell, or the zoom last doubled
    zoom: jax.Array  # multiplies the hold

    @staticmethod
    def none() -> "Stall":
        """At the start of a task."""
        return Stall(jnp.full((), jnp.inf, float), jnp.int32(0), jnp.int32(1))

    def after(self, scales: Scales, left: jax.Array, patience: Scalar) -> "Stall":
        """After a step that ended where the heuristic is `left`."""
        nearer = left < self.nearest - scales.progress
        steps = jnp.where(nearer, 0, self.steps + 1)
        due = steps.astype(float) >= patience * scales.hold.astype(float)
        zoom = jnp.where(due, jnp.minimum(2 * self.zoom, _MOST_ZOOM), self.zoom)
        return Stall(jnp.where(nearer, left, self.nearest), jnp.where(due, 0, steps), zoom)


@saved_as("scales", "stall", "parts")
class Scaled(NamedTuple):
    """What was measured, and what the parts have learnt."""

    scales: Scales
    stall: Stall
    parts: Learnt

    @property
    def zoomed(self) -> Scales:
        """The scales with which the search works now."""
        return self.scales._replace(hold=jnp.minimum(self.scales.hold * self.stall.zoom, MAX_HOLD))

    @property
    def strictness(self) -> jax.Array:
        """The part of the zoom that `hold` has no room for. It divides the errors excused."""
        return jnp.maximum(1, self.scales.hold * self.stall.zoom // MAX_HOLD).astype(float)


@dataclasses.dataclass(frozen=True, eq=False)
class Continuous:
    """Its fields are the keywords of `continuous`.

    The parts are frozen records, so they are simply built again round the scales in each trace.
    """

    model: CheckedSystem
    given: Scales = dataclasses.field(metadata=NEVER_SAVED)  # the memory has them
    threshold: Scalar
    most_noise: Scalar
    radius: Scalar
    barrier_radius: Scalar
    surcharge: Scalar
    penalty: Scalar
    cell: Scalar
    weight: Scalar
    patience: Scalar
    expansions: int
    width: int
    make_room = True
    forgives = False

    @property
    def work(self) -> int:
        """The successors generated in one step, if controls are not held."""
        return self.expansions * (self.model.num_fixed + tried.SAMPLED)

    def differ_for(self, learnt: Scaled | None) -> Callable[[State, State], jax.Array]:
        """Whether a prediction is wrong by more than the threshold."""
        return lambda a, b: self._error(learnt and learnt.scales, a, b) > self.threshold

    def init(self, context: Context, start: State) -> Scaled:
        """Measures the system."""
        units, position, hold, cost, progress = self.given
        given = Scales(
            None if units is None else per_coordinate("units", units, start).astype(float),
            None if position is None else per_coordinate("position", position, start).astype(bool),
            None if hold is None else jnp.clip(jnp.asarray(hold, jnp.int32), 1, MAX_HOLD),
            *(None if each is None else jnp.asarray(each, float) for each in (cost, progress)),
        )
        scales = measure(self.model, context, start, given)
        planner, context = self._planner(scales, context, self.model.controls)
        return Scaled(scales, Stall.none(), planner.init(context, start))

    def act(
        self, learnt: Scaled, context: Context, state: State
    ) -> tuple[jax.Array, Scaled, ActInfo]:
        """Searches with this move's controls."""
        scales = learnt.zoomed
        controls = tried.candidates(self.model, context, scales.hold, state)
        planner, inner = self._planner(scales, context, controls)
        action, parts, info = planner.act(learnt.parts, inner, state)
        control = trees.take(controls, action)
        info = dataclasses.replace(
            info,
            value=info.value * _cost_unit(scales),
            predicted=self.model.step(context.params, state, control),
            simulated=info.simulated * scales.hold,
            control=control,
        )
        return action, learnt._replace(parts=parts), info

    def observe(self, learnt: Scaled, context: Context, move: Move) -> tuple[Scaled, ObserveInfo]:
        """Judges one step, however long the search holds a control."""
        if move.predicted is None:
            move = move._replace(
                predicted=self.model.step(context.params, move.state, move.control)
            )
        planner, inner = self._planner(
            learnt.zoomed, context, self.model.controls, learnt.strictness
        )
        parts, info = planner.observe(
            learnt.parts, inner, move._replace(action=self._nearest(move.control))
        )
        left = self.model.heuristic(context.goal, move.next_state)
        stall = learnt.stall.after(learnt.zoomed, left, self.patience)
        ended = self.model.is_goal(context.goal, move.next_state) | move.failed
        stall = trees.select(context.active, trees.select(ended, Stall.none(), stall), learnt.stall)
        return Scaled(learnt.scales, stall, parts), info

    def retarget(
        self, learnt: Scaled, context: Context, start: State, news: Verdicts | None
    ) -> Scaled:
        """Keeps the scales, since all that was learnt is in their terms."""
        planner, inner = self._planner(learnt.scales, context, self.model.controls)
        parts = planner.retarget(learnt.parts, inner, start, news)
        return Scaled(learnt.scales, Stall.none(), parts)

    def is_wrong(self, learnt: Scaled, context: Context, state: State) -> jax.Array:
        """Which of the fixed controls, or of the box's extremes, lie in a sphere."""
        planner, inner = self._planner(learnt.zoomed, context, self.model.controls)
        return planner.is_wrong(learnt.parts, inner, state)

    def value(self, learnt: Scaled, context: Context, state: State) -> jax.Array:
        """In the unit of the system's cost."""
        planner, inner = self._planner(learnt.zoomed, context, self.model.controls)
        return planner.value(learnt.parts, inner, state) * _cost_unit(learnt.zoomed)

    def price(
        self, learnt: Scaled, context: Context, state: State, control: jax.Array, end: State
    ) -> jax.Array:
        """What the spheres and the barriers add to one step, in the unit of the system's cost."""
        planner, inner = self._planner(learnt.zoomed, context, control[None])
        free = jnp.zeros(1, float)
        edges = Edges(trees.repeat(end, 1), free, free, free)
        for name in ("response", "barriers"):
            edges = planner.rules.links[name].revise(learnt.parts.rules[name], inner, state, edges)
        return edges.costs[0] * learnt.scales.cost

    def _error(self, scales: Any, a: State, b: State) -> jax.Array:
        """The largest in any coordinate, in its unit."""
        return (jnp.abs(offset(self.model.angle_mask(a), a, b)) / scales.units).max()

    def _control_vector(self, control: jax.Array) -> jax.Array:
        fixed = self.model.controls.astype(float).reshape(self.model.num_fixed, -1)
        span = fixed.max(axis=0) - fixed.min(axis=0)
        return control.astype(float).ravel() / jnp.where(span > 0, _LIKE_CONTROLS * span, 1)

    def _nearest(self, control: Any) -> jax.Array:
        """The number of the fixed control that is most like this one."""
        apart = (
            jax.vmap(self._control_vector)(self.model.controls)
            - self._control_vector(control)[None]
        )
        return jax.lax.argmin(jnp.square(apart).sum(axis=1), 0, jnp.int32)

    def _planner(
        self, scales: Scales, context: Context, controls: jax.Array, strictness: Scalar = 1.0
    ) -> tuple[Planner, Context]:
        """The usual planner with these controls as its actions, and the context for it."""
        system, hold = self.model, scales.hold.astype(float)
        in_units = functools.partial(tried.in_units, system, scales)
        error = functools.partial(self._error, scales)

        def place(state: State) -> jax.Array:
            return jnp.where(scales.position, in_units(state), 0)

        def cell(state: State) -> PyTree:
            return tried.cell_key(jnp.append(place(state) / (self.cell * hold), hold))

        spheres = ControlSpheres(
            state_vector=in_units,
            radius=self.radius * hold,
            control_vector=self._control_vector,
            controls=controls,
        )
        barriers = BarriersAhead(
            bodies=lambda state: place(state)[None],
            onwards=functools.partial(tried.held, system, context, scales.hold),
            radius=self.barrier_radius * hold,
            threshold=_LEAST_MISS,
            ahead=hold,
            surcharge=self.surcharge,
            capacity=CAPACITY,
        )
        planner = Planner(
            model=tried.SearchModel(system, context, scales, controls),
            judge=Noise(
                ceiling=self.most_noise / strictness,
                metric=error,
                floor=Threshold(self.threshold / strictness, error),
            ),
            rules=chain(
                # Crossing a cell takes more steps the larger it is, and that is no repeat.
                RepeatCharge(cell=cell, charge=1 / hold**2),
                Penalize(self.penalty, incorrect=spheres),
                barriers,
            ),
            values=CellValues(cell=cell, capacity=_CELLS),
            replay=None,
            successors=Successors(0),
            expansions=self.expansions,
            width=self.width,
            weight=self.weight,
            give_up_above=math.inf,
            fall_back_after=0,
            make_room=True,
        )
        return planner, context._replace(model=planner.model, history=None)


def _cost_unit(scales: Scales) -> jax.Array:
    """What a move of the search usually costs."""
    return scales.cost * scales.hold.astype(float)
