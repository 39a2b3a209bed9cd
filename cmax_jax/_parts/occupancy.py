"""A bump teaches the agent about a place, and not only about the move that met it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from cmax_jax._agents.policy import Context
from cmax_jax._agents.protocols import Edges, Lesson, Rule
from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.lanes import write_if_any
from cmax_jax._arrays.names import saved_as
from cmax_jax._arrays.types import PyTree, Scalar, State

_FREE, _BLOCKED = -1.0, jnp.inf
_MOST_EVIDENCE = 2


@saved_as("suspicion")
class Cells(NamedTuple):
    """What is believed of each cell."""

    suspicion: jax.Array  # float[num_cells]: _FREE, _BLOCKED, or the evidence for a block


@dataclasses.dataclass(frozen=True, kw_only=True)
class Occupancy(Rule):
    """A rule for worlds in which a move goes wrong because a cell that it needs is occupied.

    A move that went right proves its cells free. A wrong one proves a cell blocked if it is the
    only one not known to be free, and otherwise makes them all suspect.

    Attributes:
        num_cells: How many cells there are.
        needs: `(state, action) -> int[k]`, the cells that must be free. Those out of range are
            ignored.
        penalty: What a move that needs a blocked cell costs on top.
        near: `(cell) -> int[m]`, the cells that become suspect when this one proves blocked.
        caution: What a move that needs a suspect cell costs on top, for each of its cells that is
            not known to be free. Twice that if the cell was suspected twice.
    """

    num_cells: int
    needs: Callable[[State, jax.Array], ArrayLike]
    penalty: Scalar = 1e6
    near: Callable[[jax.Array], ArrayLike] | None = None
    caution: Scalar = 0.0
    name = "belief"
    new_params = "keep"
    masked = True

    def __post_init__(self) -> None:
        checks.check_count("num_cells", self.num_cells)
        checks.check_function("needs", self.needs)
        checks.check_number("penalty", self.penalty, infinite=True, most=1e12)
        if self.near is not None:
            checks.check_function("near", self.near)
        checks.check_number("caution", self.caution, zero=True, most=1e12)

    def init(self, context: Context, start: State) -> Cells:
        """Nothing is known. One more cell stands for those out of range."""
        return Cells(jnp.zeros(self.num_cells + 1, float).at[-1].set(_FREE))

    def revise(self, store: Cells, context: Context, state: State, edges: Edges) -> Edges:
        """Adds the surcharge of each fixed action."""
        actions = jnp.arange(context.model.num_fixed, dtype=jnp.int32)
        charges = jax.vmap(lambda action: self.surcharge(store, state, action, None))(actions)
        charges = jnp.pad(context.faded(charges), (0, len(edges.costs) - len(actions)))
        return edges._replace(costs=edges.costs + charges)

    def findings(self, store: Cells) -> dict[str, PyTree]:
        """Its store, as `belief`."""
        return {"belief": store}

    def surcharge(
        self, store: Cells, state: State, action: jax.Array, successor: State
    ) -> jax.Array:
        """A bump among several cells in doubt teaches little, so such a move costs more."""
        believed = trees.take(store.suspicion, self._cells("needs", state, action))
        worst, in_doubt = believed.max(), (believed != _FREE).sum(dtype=jnp.int32).astype(float)
        doubt = self.caution * jnp.clip(worst, 0, _MOST_EVIDENCE) * in_doubt
        return jnp.where(worst == _BLOCKED, self.penalty, doubt)

    def learn(self, store: Cells, context: Context, lesson: Lesson) -> tuple[Cells, bool]:
        """Draws the conclusions of a move."""
        wrong, active = lesson.wrong, context.active & (lesson.action < context.model.num_fixed)

        def conclude(believed: jax.Array) -> jax.Array:
            cells = self._cells("needs", lesson.state, lesson.action)
            before = trees.take(believed, cells)
            in_doubt = before != _FREE
            culprit = jnp.where(in_doubt, cells, -1).max()
            proven = (~in_doubt | (cells == culprit)).all()
            explained = (before == _BLOCKED).any()
            after = jnp.where(wrong, jnp.where(proven, _BLOCKED, before + 1), _FREE)
            news = active & in_doubt & ~(wrong & explained)
            believed = trees.put(believed, cells, after, news)
            if self.near is None:
                return believed
            around = self._cells("near", jnp.maximum(culprit, 0))
            before = trees.take(believed, around)
            return trees.put(
                believed, around, before + 1, wrong & proven & news.any() & (before != _FREE)
            )

        return Cells(write_if_any(active, conclude, store.suspicion)), False

    def _cells(self, name: str, *arguments: State) -> jax.Array:
        cells = jnp.asarray(getattr(self, name)(*arguments))
        if cells.ndim != 1 or not cells.size or not jnp.issubdtype(cells.dtype, jnp.integer):
            raise ValueError(
                f"{name} must return a vector of integers, got {cells.dtype}{[*cells.shape]}"
            )
        cells = cells.astype(jnp.int32)
        return jnp.where((cells >= 0) & (cells < self.num_cells), cells, self.num_cells)
