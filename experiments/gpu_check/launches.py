"""Count the kernel launches of a program, from the text (HLO) that XLA has compiled for a GPU.

A fusion, a copy or a library call is one launch, and a branch costs as much as its dearer side. A
loop's body counts once for each turn:

- If the compiler knows the number of turns, that is taken. The loop's test then never runs.
- If not, and the loop tests a counter that rises by more than one in a turn, it is a loop along
  time that takes so many rows at once. It is counted as far as the last observation.
- Any other loop, such as the solver's iteration or a rejection sampler, is counted for one turn.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

# These only name or rearrange buffers, or wait for something that has been counted.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_FREE |= {"opt-barrier", "add-dependency", "copy-done", "async-done", "fusion-done"}
_SAME_VALUE = {"copy", "bitcast", "convert", "reshape"}
_MOVES = {"gather", "transpose", "copy"}

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.M | re.S)
_INSTRUCTION = re.compile(r"^ *(ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(, .*)?$", re.M)


class Instruction(NamedTuple):
    """One line of the text: ``%name = shape operation(arguments), attributes``."""

    shape: str
    operation: str
    arguments: str
    attributes: str

    @property
    def operands(self) -> list[str]:
        """The names of the instructions that it reads."""
        return re.findall(r"%([\w.-]+)", self.arguments)

    @property
    def callees(self) -> list[str]:
        """The names of the computations that it runs."""
        keys = "calls|to_apply|body|condition|(?:true|false)_computation|branch_computations"
        lists = re.findall(rf"\b(?:{keys})=(\{{.*?\}}|\S+)", self.attributes)
        return re.findall(r"%([\w.-]+)", " ".join(lists))

    def attribute(self, key: str) -> str:
        """Return the name or the number that follows ``key=``."""
        return re.search(rf"\b{key}=%?([\w.-]+)", self.attributes)[1]

    @property
    def size(self) -> int:
        """The number of elements in its result, or in the first array of a tuple."""
        return math.prod(map(int, re.findall(r"\d+", re.search(r"\[.*?\]", self.shape)[0])))


class Loop(NamedTuple):
    """A loop, with its turns as they are counted, and the launches of a turn with inner loops."""

    body: str
    turns: int
    launches: int
    kind: str
    depth: int


class Listing:
    """A compiled program over ``nobs`` observations."""

    def __init__(self, text: str, nobs: int) -> None:
        self.nobs = nobs
        self.computations: dict[str, dict[str, Instruction]] = {}
        self.roots: dict[str, str] = {}
        for is_entry, computation, lines in _COMPUTATION.findall(text):
            self.computations[computation] = {}
            for is_root, name, *parts in _INSTRUCTION.findall(lines):
                self.computations[computation][name] = Instruction(*parts)
                if is_root:
                    self.roots[computation] = name
            if is_entry:
                self.entry = computation

    def launches(self, computation: str | None = None) -> int:
        """Count the launches of one computation, which by default is the whole program."""
        total = 0
        for line in self.computations[computation or self.entry].values():
            if line.operation == "while":
                loop = self._loop(line)
                total += loop.turns * loop.launches
            elif line.operation in ("conditional", "call"):
                total += max(map(self.launches, line.callees))
            else:
                total += line.operation not in _FREE
        return total

    def loops(self, computation: str | None = None, depth: int = 0) -> Iterator[Loop]:
        """Yield every loop, each before those inside it."""
        for line in self.computations[computation or self.entry].values():
            if line.operation == "while":
                yield (loop := self._loop(line, depth))
                yield from self.loops(loop.body, depth + 1)
            elif line.operation in ("conditional", "call"):
                for callee in line.callees:
                    yield from self.loops(callee, depth)

    def main_loop(self) -> Loop:
        """Return the dearest of the loops whose number of turns is unknown."""
        unknown = (loop for loop in self.loops() if loop.kind == "unknown")
        return max(unknown, key=lambda loop: loop.launches)

    def moves(self, computation: str, size: int) -> Iterator[str]:
        """Describe each gather, transpose or copy of at least ``size`` elements, fused or not."""
        for line in self.computations[computation].values():
            if line.operation in _MOVES and line.size >= size:
                yield f"{line.operation} {line.shape.partition('{')[0]}"
            for callee in line.callees:
                yield from self.moves(callee, size)

    def _loop(self, line: Instruction, depth: int = 0) -> Loop:
        body, test = line.attribute("body"), line.attribute("condition")
        if (turns := _known_turns(line)) is not None:
            return Loop(body, turns, self.launches(body), "known", depth)
        launches = self.launches(body) + self.launches(test)
        lines = self.computations[test].values()
        tested = (int(x.attribute("index")) for x in lines if x.operation == "get-tuple-element")
        rows = max((self._stride(body, index) or 0 for index in tested), default=0)
        if rows > 1:
            return Loop(body, -(-self.nobs // rows), launches, "along time", depth)
        return Loop(body, 1, launches, "unknown", depth)

    def _stride(self, body: str, index: int) -> int | None:
        """Return the constant that a loop's body adds to an element of its state, if it does."""
        match self._trace(body, self.roots[body], (index,)):
            case ((0, source), added) if source == index:
                return added
        return None

    def _trace(
        self, computation: str, name: str, path: tuple[int, ...] = ()
    ) -> tuple[tuple[int, ...], int] | None:
        """Write an integer as one of its computation's inputs plus a constant, or return None.

        ``path`` picks the integer out of a tuple. The input is given as the number of a parameter
        and the path within that, and is empty for a plain constant.
        """
        line = self.computations[computation][name]
        operation, operands = line.operation, line.operands
        if operation == "parameter":
            return (int(line.arguments), *path), 0
        if operation == "constant":
            return ((), int(line.arguments)) if re.fullmatch(r"-?\d+", line.arguments) else None
        if operation in _SAME_VALUE:
            return self._trace(computation, operands[0], path)
        if operation == "get-tuple-element":
            return self._trace(computation, operands[0], (int(line.attribute("index")), *path))
        if operation == "tuple":
            return self._trace(computation, operands[path[0]], path[1:])
        parts = [None]
        if operation == "add":
            parts = [self._trace(computation, operand) for operand in operands]
        elif operation in ("fusion", "call"):
            inner = self._trace(line.callees[0], self.roots[line.callees[0]], path)
            if inner is None or not inner[0]:
                return inner
            (number, *within), added = inner
            parts = [self._trace(computation, operands[number], tuple(within)), ((), added)]
        elif operation == "while" and (turns := _known_turns(line)) is not None:
            stride = self._stride(line.attribute("body"), path[0])
            if stride is not None:
                parts = [self._trace(computation, operands[0], path), ((), turns * stride)]
        if None in parts or (parts[0][0] and parts[1][0]):
            return None
        return parts[0][0] or parts[1][0], parts[0][1] + parts[1][1]


def _known_turns(loop: Instruction) -> int | None:
    found = re.search(r'"known_trip_count":\{(?:"n":"(\d+)")?', loop.attributes)
    return int(found[1] or 0) if found else None
