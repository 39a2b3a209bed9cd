"""Counts in the text of a program that XLA compiled for a GPU."""

import dataclasses
import math
import re
from collections.abc import Iterator

_LAUNCHED = ("fusion", "copy", "custom-call", "sort")
_IN_PLACE = re.compile(r" (scatter|dynamic-update-slice)\(")
_RUNS = {
    "while": ("body",),
    "conditional": ("branch_computations", "true_computation", "false_computation"),
    "call": ("to_apply",),
}
_TABLE_BYTES = 8192
"""A lane's array of this size, that lasts from round to round, counts as a table."""


@dataclasses.dataclass
class Work:
    """The most that some part of a program does. A loop with no visible bound counts once."""

    kernels: int = 0
    waits: int = 0
    bytes: int = 0  # written, leaving out updates in place
    open_loops: int = 0  # those with no visible bound

    def add(self, other: "Work", times: int = 1) -> None:
        """Adds the other, so many times."""
        self.kernels += times * other.kernels
        self.waits += times * other.waits
        self.bytes += times * other.bytes
        self.open_loops += other.open_loops


@dataclasses.dataclass(frozen=True)
class Instruction:
    """One line."""

    shapes: str
    operation: str
    text: str

    def called(self, role: str) -> list[str]:
        """The computations that it names in a role, such as `body`."""
        found = re.search(rf"{role}=(\{{[^}}]*\}}|%[\w.-]+)", self.text)
        return re.findall(r"%([\w.-]+)", found[1]) if found else []

    @property
    def trips(self) -> int | None:
        """The length of a loop, if XLA knows it."""
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.text)
        return int(found[1]) if found else None

    @property
    def waits(self) -> bool:
        """Whether the host has to ask the device what comes next."""
        return self.operation == "conditional" or (self.operation == "while" and self.trips is None)

    def arrays(self) -> Iterator[tuple[str, int, int]]:
        """The dtype, the number of elements and the bytes of each result."""
        for dtype, sides in re.findall(r"(\w+)\[([\d,]*)\]", self.shapes):
            size = math.prod(int(side) for side in sides.split(",") if side)
            yield dtype, size, size * int(re.sub(r"\D", "", dtype) or 8) // 8


class Module:
    """The computations of `ShardedRunner`'s program that advances a pool."""

    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[Instruction]] = {}
        for line in text.splitlines():
            if head := re.match(r"(ENTRY )?%([\w.-]+) \(.*\{$", line):
                current = self.computations[head[2]] = []
                self.entry = head[2] if head[1] else getattr(self, "entry", "")
            elif parts := re.match(r"\s+(?:ROOT )?%\S+ = (\(.*?\)|\S+) ([\w-]+)\(", line):
                current.append(Instruction(parts[1], parts[2], line))

    def waiting_loops(self) -> int:
        """The loops and branches anywhere in it that make the host wait."""
        return sum(instruction.waits for instruction in self._within(self.entry))

    def round_and_start(self) -> tuple[Work, Work]:
        """One round of all the lanes, and one start of new trials in all the vacant ones."""
        rounds, refill = self._rounds()
        return self._work(rounds.called("body")[0]), self._work(refill, leaving_out=rounds)

    def tables_copied(self, lanes: int) -> int:
        """How often every round writes an array as large as one of the tables that it carries.

        Branches and loops with no bound are left out. They hold rare work, such as clearing one.
        """
        rounds, _ = self._rounds()
        carried = {array for array in rounds.arrays() if array[2] >= _TABLE_BYTES * lanes}
        launched = (
            i
            for i in self._within(rounds.called("body")[0], always=True)
            if i.operation == "copy" or self._only_moves(i)
        )
        return sum(array in carried for i in launched for array in i.arrays())

    def _only_moves(self, instruction: Instruction) -> bool:
        """Whether it is a fusion that reads an array like its result, yet writes a new one."""
        if instruction.operation != "fusion" or self._in_place(instruction):
            return False
        inside = self.computations[instruction.called("calls")[0]]
        read = {array for i in inside if i.operation == "parameter" for array in i.arrays()}
        return bool(read & {*instruction.arrays()})

    def _rounds(self) -> tuple[Instruction, str]:
        """The loop of rounds, which is the innermost that holds all their work, and its caller."""
        caller, found = self.entry, None
        while True:
            name = found.called("body")[0] if found else self.entry
            loops = [i for i in self.computations[name] if i.operation == "while"]
            outer = [i for i in loops if "/round/" not in i.text and self._has_rounds(i)]
            if not outer:
                assert found, "the program has no loop of rounds"
                return found, caller
            caller, found = name, outer[0]

    def _has_rounds(self, loop: Instruction) -> bool:
        return any("/round/" in inner.text for inner in self._within(loop.called("body")[0]))

    def _within(self, name: str, always: bool = False) -> Iterator[Instruction]:
        for instruction in self.computations[name]:
            yield instruction
            if always and instruction.waits and not self._is_bounded_loop(instruction):
                continue
            for inner in self._run_by(instruction):
                yield from self._within(inner, always)

    def _is_bounded_loop(self, instruction: Instruction) -> bool:
        return instruction.operation == "while" and self._most_trips(instruction) is not None

    def _run_by(self, instruction: Instruction) -> list[str]:
        roles = _RUNS.get(instruction.operation, ())
        return [name for role in roles for name in instruction.called(role)]

    def _work(self, name: str, leaving_out: Instruction | None = None) -> Work:
        work = Work()
        for instruction in self.computations[name]:
            if instruction is leaving_out:
                continue
            if instruction.operation in _LAUNCHED:
                written = (
                    0 if self._in_place(instruction) else sum(a[2] for a in instruction.arrays())
                )
                work.add(Work(kernels=1, bytes=written))
            times = self._most_trips(instruction) if instruction.operation == "while" else 1
            for inner in self._run_by(instruction):
                work.add(self._work(inner), times or 1)
            if instruction.waits and instruction.operation == "while":
                asked = (times or 1) + 1
                work.add(self._work(instruction.called("condition")[0]), asked)
                work.add(Work(waits=asked, open_loops=times is None))
            work.waits += instruction.operation == "conditional"
        return work

    def _most_trips(self, loop: Instruction) -> int | None:
        """Its length, or else the integer that its condition compares a counter with."""
        if loop.trips is not None:
            return loop.trips
        bodies = [loop.called("condition")[0], loop.called("body")[0]]
        scope = re.search(r'op_name="([^"]*)"', loop.text)
        tests = [
            i
            for name in bodies
            for i in self.computations[name]
            if (scope and f'"{scope[1]}/cond/' in i.text) or name == bodies[0]
        ]
        lines = [
            inner.text
            for i in tests
            for name in i.called("calls")
            for inner in self.computations[name]
        ]
        return _compared_with("\n".join(lines))

    def _in_place(self, instruction: Instruction) -> bool:
        inside = (i.text for name in instruction.called("calls") for i in self.computations[name])
        return any(map(_IN_PLACE.search, inside))


def _compared_with(text: str) -> int | None:
    """The least constant that is compared with one number of a lane, which is then a counter."""
    values = {name: int(n) for name, n in re.findall(r"(%\S+) = s32\[\] constant\((\d+)\)", text)}
    for name, source in re.findall(r"(%\S+) = s32\S+ broadcast\((%[^)]+)\)", text):
        values[name] = values.get(source, 0)
    limits = re.findall(r"pred\[\d*(?:,1)*\]\S* compare\(%\S+, (%[^)]+)\), direction=[LG]", text)
    return min((values[name] for name in limits if 1 < values.get(name, 0) < 2**20), default=None)
