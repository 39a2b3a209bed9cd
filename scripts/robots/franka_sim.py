"""A simulated Franka on 127.0.0.1 that speaks libfranka's protocol, from the `franky-sim` package.

A joint's name on standard input locks that joint. The end of the input ends the simulation.
"""

import sys

from franky_sim import SimulationServer
from franky_sim.mujoco_simulator import MujocoSimulator

if __name__ == "__main__":
    with MujocoSimulator() as simulator:
        simulator.add_robot()
        with SimulationServer(simulator, ["127.0.0.1"]) as server:
            server.run_async()
            print("ready", flush=True)
            for name in sys.stdin:
                joint = simulator.model.joint(f"robot0_{name.strip()}")
                joint.armature[:], joint.damping[:] = 1e6, 1e8
