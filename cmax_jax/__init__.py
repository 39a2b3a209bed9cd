"""CMAX in JAX: reach the goal although the model is wrong.

The names below are the whole public interface.
"""

from cmax_jax._agents import cmax, rtaa
from cmax_jax._core.agent import ActInfo, Agent, Memory, ObserveInfo
from cmax_jax._core.algorithm1_search import SearchResult, search
from cmax_jax._core.algorithm3_replay import Replay
from cmax_jax._core.model import Model
from cmax_jax._core.status import Status
from cmax_jax._parts.incorrect import Hyperspheres
from cmax_jax._parts.mlp import MLPValues
from cmax_jax._run.loop import Outcome, Trajectory, Trial
from cmax_jax._run.rollout import rollout, rollout_batch
from cmax_jax._run.domain import Domain
from cmax_jax._fuse.kernel import fuse
