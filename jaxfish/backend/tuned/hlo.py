"""A reader and writer of HLO, XLA's text form of a program. Only what our passes need is parsed."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from jaxlib import _hlo  # type: ignore[attr-defined]

ROOT = "ROOT "
OURS = "%jaxfish_made_"  # how the name of each computation that a pass adds begins
_NAME = re.compile(r"%[\w.\-]+")
_NEGATIVE_ZERO = re.compile(r"-0(?![\d.])")
_COMPUTATION = re.compile(r"^(ENTRY )?(%[\w.\-]+) .*\{\n((?: .*\n)*)\}", re.MULTILINE)
_INSTRUCTION = re.compile(r" *(ROOT |)(%[\w.\-]+) = (.*?) ([a-z][a-z\-0-9]*)\((.*)")


class Instruction(NamedTuple):
    """One HLO instruction. `rest` is all that follows the opening bracket: operands, then attributes."""

    root: str
    name: str
    shape: str
    opcode: str
    rest: str

    @classmethod
    def parse(cls, line: str) -> "Instruction":
        """Read an instruction from a line of text. This is the inverse of `str`."""
        if (matched := _INSTRUCTION.fullmatch(line)) is None:
            raise ValueError(f"Not an instruction: {line:.200}")
        step = cls(*matched.groups())
        if step.opcode == "constant":  # XLA prints a negative zero as it would read a positive one
            return step._replace(rest=_NEGATIVE_ZERO.sub("-0.0", step.rest))
        return step

    def __str__(self) -> str:
        return f"{self.root}{self.name} = {self.shape} {self.opcode}({self.rest}"

    @property
    def operands(self) -> list[str]:
        """The names of the operands. A constant has none, since its value is in their place."""
        return _NAME.findall(self.rest.partition(")")[0])

    @property
    def callees(self) -> list[str]:
        """The names of the computations that the instruction runs."""
        return _NAME.findall(self.rest.partition(")")[2])

    @property
    def dimensions(self) -> list[int]:
        """The dimensions of the result, or of its first array if it is a tuple."""
        return [int(x) for x in self.shape.partition("[")[2].partition("]")[0].split(",") if x]


Body = list[Instruction]


class Module(NamedTuple):
    """An HLO module. Computations follow those that they call, and instructions are in running order."""

    header: str
    entry: str
    computations: dict[str, Body]


def read(proto: bytes) -> Module:
    """Parse a serialised module.

    Control dependencies are left out, since the order of a scheduled module stands in for them.
    """
    options = _hlo.HloPrintOptions()
    options.print_large_constants = True
    options.print_metadata = options.print_control_dependencies = False
    text = _hlo.HloModule.from_serialized_hlo_module_proto(proto).to_string(options)
    matches = _COMPUTATION.findall(text)
    return Module(
        text.partition("\n")[0],
        next(name for entry, name, _ in matches if entry),
        {name: [*map(Instruction.parse, body.split("\n")[:-1])] for _, name, body in matches},
    )


def written(module: Module) -> bytes:
    """Serialise a module. This is the inverse of `read`."""
    parts = [module.header]
    for name, body in module.computations.items():
        parts += [f"{'ENTRY ' * (name == module.entry)}{name} {{", *map(str, body), "}"]
    return _hlo.hlo_module_from_text("\n".join(parts)).as_serialized_hlo_module_proto()


def parameters(shapes: Mapping[str, str]) -> Body:
    """Return the instructions that declare a computation's parameters, given their names and shapes."""
    return [Instruction("", *x, "parameter", f"{i})") for i, x in enumerate(shapes.items())]
