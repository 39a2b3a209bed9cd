"""CMAX in JAX: reach the goal although the model is wrong.

The names below are the whole public interface.
"""

from cmax_jax._agents.agent import Agent
from cmax_jax._agents.algorithm3_replay import Replay
from cmax_jax._agents.chain import chain
from cmax_jax._agents.policy import ActInfo, Context, Memory, ObserveInfo
from cmax_jax._agents.protocols import Edges, Judge, Lesson, Rule, Targets, Values
from cmax_jax._arrays.fuse.report import Kernel, kernels
from cmax_jax._arrays.fuse.simulator import fuse
from cmax_jax._arrays.names import saved_as
from cmax_jax._compat.own_parts import Belief, IncorrectSet
from cmax_jax._continuous.agent import continuous, price
from cmax_jax._experiments.domain import Domain, Instances
from cmax_jax._experiments.trials import run_trials
from cmax_jax._named_agents import adaptive, cmax, cmaxpp, planner, q_learning, rtaa
from cmax_jax._parts.barriers import Barriers
from cmax_jax._parts.cell_values import CellValues
from cmax_jax._parts.corrections import NeighborCorrection, NetworkCorrection
from cmax_jax._parts.guide import Guide, Situation
from cmax_jax._parts.incorrect import Hyperspheres, Spheres
from cmax_jax._parts.judges import Noise, Threshold
from cmax_jax._parts.kernel_values import KernelValues
from cmax_jax._parts.mlp_values import MLPValues
from cmax_jax._parts.network import Network
from cmax_jax._parts.occupancy import Occupancy
from cmax_jax._parts.repeat_charge import RepeatCharge
from cmax_jax._parts.responses import Penalize, Redirect, Reprice
from cmax_jax._parts.retry import Retry
from cmax_jax._robot.execute import Report, RobotFault, execute
from cmax_jax._robot.loop import Forget, Step
from cmax_jax._robot.process import ProcessRobot
from cmax_jax._robot.readings import Readings, from_json
from cmax_jax._robot.robot import MoveFailed, Robot
from cmax_jax._robot.saving import load_memory, save_memory
from cmax_jax._rollout.records import Outcome, Trajectory, Trial
from cmax_jax._rollout.rollout import rollout, rollout_batch
from cmax_jax._search.checker import check_model
from cmax_jax._search.exact import cost_to_go
from cmax_jax._search.finding import Finding
from cmax_jax._search.host import on_host
from cmax_jax._search.model import Model, Proposals
from cmax_jax._search.single_search import SearchResult, search
from cmax_jax._search.status import Status
from cmax_jax._search.system import Box, System
from cmax_jax._search.tabulation import tabulate
from cmax_jax._stored.programs import keep_compiled
from cmax_jax._viewer.shapes import Shape

__all__ = [
    "ActInfo",
    "Agent",
    "Barriers",
    "Belief",
    "Box",
    "CellValues",
    "Context",
    "Domain",
    "Edges",
    "Finding",
    "Forget",
    "Guide",
    "Hyperspheres",
    "IncorrectSet",
    "Instances",
    "Judge",
    "Kernel",
    "KernelValues",
    "Lesson",
    "MLPValues",
    "Memory",
    "Model",
    "MoveFailed",
    "NeighborCorrection",
    "Network",
    "NetworkCorrection",
    "Noise",
    "ObserveInfo",
    "Occupancy",
    "Outcome",
    "Penalize",
    "ProcessRobot",
    "Proposals",
    "Readings",
    "Redirect",
    "RepeatCharge",
    "Replay",
    "Report",
    "Reprice",
    "Retry",
    "Robot",
    "RobotFault",
    "Rule",
    "SearchResult",
    "Shape",
    "Situation",
    "Spheres",
    "Status",
    "Step",
    "System",
    "Targets",
    "Threshold",
    "Trajectory",
    "Trial",
    "Values",
    "adaptive",
    "chain",
    "check_model",
    "cmax",
    "cmaxpp",
    "continuous",
    "cost_to_go",
    "execute",
    "from_json",
    "fuse",
    "keep_compiled",
    "kernels",
    "load_memory",
    "on_host",
    "planner",
    "price",
    "q_learning",
    "rollout",
    "rollout_batch",
    "rtaa",
    "run_trials",
    "save_memory",
    "saved_as",
    "search",
    "tabulate",
]
