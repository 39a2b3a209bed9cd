// Scalar CMAX (Algorithm 2) on the icy grid: the peer that the benchmark measures cmax-jax against.
// Integer costs, flat arrays, one cache line per few cells, and no allocation after the start.
#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <vector>

namespace {

constexpr int kActions = 4;
constexpr int kDx[kActions] = {-1, 0, 0, 1};
constexpr int kDy[kActions] = {0, 1, -1, 0};

struct Cell {
  int32_t value;
  uint32_t stamp;  // the search that last generated this cell
  int16_t node;    // its place in that search
  uint8_t wrong;   // a bit for each action
};

struct Node {
  int x, y, g, first_action;
};

// f, then V, then the order of generation, so that one comparison applies the whole tie rule.
inline uint64_t Priority(int g, int value, int node) {
  return uint64_t(g + value) << 36 | uint64_t(value) << 10 | uint64_t(node);
}
constexpr uint64_t kClosed = ~uint64_t{0};

}  // namespace

// ice is [trials, size, size]; starts and goals are [trials, 2]. Needs expansions < 256.
extern "C" void run(int trials, int size, const uint8_t* ice, const int32_t* starts,
                    const int32_t* goals, int expansions, int max_steps, int32_t* steps_taken) {
  const int penalty = size * size;
  std::vector<Cell> cells(size * size);
  std::vector<Node> nodes(1 + kActions * expansions);
  std::vector<uint64_t> priorities(nodes.size());
  std::vector<int> closed(expansions);
  auto clip = [size](int coordinate) { return std::clamp(coordinate, 0, size - 1); };

  for (int trial = 0; trial < trials; ++trial, ice += size * size) {
    int x = starts[2 * trial], y = starts[2 * trial + 1];
    const int goal_x = goals[2 * trial], goal_y = goals[2 * trial + 1];
    for (int i = 0; i < size; ++i)
      for (int j = 0; j < size; ++j)
        cells[i * size + j] = {std::abs(i - goal_x) + std::abs(j - goal_y), 0, 0, 0};

    int steps = 0;
    while ((x != goal_x || y != goal_y) && steps < max_steps) {
      const uint32_t stamp = ++steps;
      Cell& root = cells[x * size + y];
      root.stamp = stamp;
      root.node = 0;
      nodes[0] = {x, y, 0, -1};
      int count = 1, num_closed = 0, best = 0;
      uint64_t least = 0;
      while (num_closed < expansions && (nodes[best].x != goal_x || nodes[best].y != goal_y)) {
        const Node parent = nodes[best];
        const int wrong = cells[parent.x * size + parent.y].wrong;
        priorities[best] = kClosed;
        closed[num_closed++] = best;
#pragma GCC unroll 4
        for (int action = 0; action < kActions; ++action) {
          const int next_x = clip(parent.x + kDx[action]), next_y = clip(parent.y + kDy[action]);
          const int g = parent.g + (wrong >> action & 1 ? penalty : 1);
          Cell& cell = cells[next_x * size + next_y];
          if (cell.stamp != stamp) {
            cell.stamp = stamp;
            cell.node = count++;
          } else if (priorities[cell.node] == kClosed || nodes[cell.node].g <= g) {
            continue;
          }
          nodes[cell.node] = {next_x, next_y, g, best == 0 ? action : parent.first_action};
          priorities[cell.node] = Priority(g, cell.value, cell.node);
        }
        least = kClosed;
        for (int node = 1; node < count; ++node) least = std::min(least, priorities[node]);
        best = least & 1023;
      }
      for (int i = 0; i < num_closed; ++i) {
        const Node& node = nodes[closed[i]];
        cells[node.x * size + node.y].value = int(least >> 36) - node.g;
      }

      const int action = nodes[best].first_action;
      const int next_x = clip(x + (ice[x * size + y] ? -kDx[action] : kDx[action]));
      if (next_x != clip(x + kDx[action])) root.wrong |= 1 << action;
      x = next_x;
      y = clip(y + kDy[action]);
    }
    steps_taken[trial] = steps;
  }
}
