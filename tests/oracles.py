"""The paper's algorithms in plain Python. Nothing here uses the library.

Test costs are multiples of 1/8, whose sums beside penalties of 1e9 are exact in Python's floats.
"""

import heapq
import math


def dijkstra(successors, costs, goal):
    """The least cost from every state to the goal."""
    incoming = [[] for _ in successors]
    for state, row in enumerate(successors):
        for action, successor in enumerate(row):
            incoming[successor].append((state, float(costs[state][action])))
    distances, heap = [math.inf] * len(successors), [(0.0, int(goal))]
    while heap:
        distance, state = heapq.heappop(heap)
        if distance < distances[state]:
            distances[state] = distance
            for source, cost in incoming[state]:
                heapq.heappush(heap, (distance + cost, source))
    return distances


def search(root, goal, edges, values, expansions):
    """Algorithm 1. Updates `values`; returns the action, g + V of the best leaf, and closed."""
    g, first_action, generated, closed = {root: 0}, {}, [root], []

    def best_open():
        waiting = [s for s in generated if s not in closed]
        return min(waiting, key=lambda s: (g[s] + values[s], values[s]), default=None)

    best = root
    while best is not None and best != goal and len(closed) < expansions:
        closed.append(best)
        for action, (successor, cost) in enumerate(edges(best)):
            if successor in closed or math.inf in (cost, values[successor]):
                continue
            if successor not in g:
                generated.append(successor)
            if g[best] + cost < g.get(successor, math.inf):
                g[successor] = g[best] + cost
                first_action[successor] = first_action.get(best, action)
        best = best_open()
    if best is None:
        return None, math.inf, closed
    total = g[best] + values[best]
    for state in closed:
        values[state] = total - g[state]
    return first_action[best], total, closed


def run(graph, expansions, max_steps, penalty=None):
    """Algorithm 2, or RTAA* if there is no penalty. Returns the status, actions and cost."""
    successors = graph.successors.tolist()
    costs = [[float(cost) for cost in row] for row in graph.costs]
    planning_costs = [list(row) for row in costs]
    values = [float(value) for value in graph.heuristic]
    state, goal, actions, spent = int(graph.start), int(graph.goal), [], 0

    def edges(source):
        return zip(successors[source], planning_costs[source], strict=True)

    while state != goal:
        if len(actions) == max_steps:
            return "STEP_LIMIT", actions, spent
        action, _, _ = search(state, goal, edges, values, expansions)
        if action is None:
            return "NO_PATH", actions, spent
        reached = int(graph.truth[state, action])
        if penalty is None:
            successors[state][action] = reached
        elif reached != successors[state][action]:
            planning_costs[state][action] = float(penalty)
        actions.append(action)
        spent += costs[state][action]
        state = reached
    return "GOAL", actions, spent
