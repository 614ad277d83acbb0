"""A long formula as a tape of instructions, which one short loop plays.

LLVM's time grows faster than the length of straight code, and it cannot be stopped meanwhile. A
tape is only data to it. Each instruction still works on whole vectors, which repays its dispatch.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from efpcli.jit.compiler.lanes import WORD, Lanes, loop
from efpcli.jit.tracing.graph import Node

_FIELD = ir.IntType(32)
_FIELDS = 5
"""Of an instruction: its operation, the slot of its result, and up to three of arguments."""


@dataclass(frozen=True)
class Entry:
    """An input that lies in an array. A tape loads it by its place, so it too costs no code."""

    load: Callable[[Any], Lanes]
    place: int

    def __call__(self) -> Lanes:
        return self.load(self.place)


class Tape(NamedTuple):
    """Instructions on numbered slots. A slot is used again once its value is spent."""

    operations: dict[Any, int]
    """Those that occur, each with the number of its arguments. One may be an array's `load`."""
    instructions: list[list[int]]
    constants: list[float]
    inputs: list[Node]
    slots: dict[Node, int]
    size: int


def _record(nodes: Sequence[Node], roots: Sequence[Node], given: Mapping[Node, Any]) -> Tape:
    """Write the tape. Inputs that are no entries of an array take the first slots."""
    inputs = [node for node in nodes if node in given and not isinstance(given[node], Entry)]
    slots = {node: place for place, node in enumerate(inputs)}
    steps = {
        node: (given[node].load, ()) if node in given else (node.op, node.args)
        for node in nodes
        if node not in slots
    }
    operations = {op: len(args) for op, args in steps.values()}
    codes = {op: code for code, op in enumerate(operations)}
    last_user: dict[Node, Any] = {arg: node for node, (_, args) in steps.items() for arg in args}
    last_user |= dict.fromkeys(roots)
    size = len(slots)
    free: list[int] = []
    constants: list[float] = []
    instructions = []
    for node, (op, args) in steps.items():
        arguments = [given[node].place] if node in given else [slots[arg] for arg in args]
        if op == "constant":
            arguments = [len(constants)]
            constants.append(node.label)
        free += [slots[arg] for arg in dict.fromkeys(args) if last_user[arg] is node]
        slots[node] = free.pop() if free else size
        size = max(size, slots[node] + 1)
        instructions.append([codes[op], slots[node], *arguments, 0, 0][:_FIELDS])
    return Tape(operations, instructions, constants, inputs, slots, size)


def _stored(builder: ir.IRBuilder, array: np.ndarray, kind: ir.Type) -> ir.Value:
    """Put an array into the kernel's object code, and return its address."""
    content = ir.ArrayType(ir.IntType(8), array.nbytes)
    table = ir.GlobalVariable(builder.module, content, builder.module.get_unique_name("tape"))
    table.initializer = content(bytearray(array.tobytes()))
    table.global_constant = True
    table.align = 8
    return builder.bitcast(table, kind.as_pointer())


def play(
    nodes: Sequence[Node],
    roots: Sequence[Node],
    given: Mapping[Node, Callable[[], Lanes]],
    functions: Mapping[str, Callable[..., Lanes]],
    zero: Lanes,
) -> Callable[[Node], Lanes]:
    """Write the loop that computes some nodes. Returns what loads the value of a root."""
    builder = zero.builder
    vector = zero.value.type
    tape = _record(nodes, roots, given)
    entry = ir.IRBuilder(builder.function.entry_basic_block)
    entry.position_at_start(entry.block)
    memory = entry.alloca(vector, tape.size)
    instructions = _stored(builder, np.array(tape.instructions, np.int32), _FIELD)
    numbers = np.array([*tape.constants, 0], np.float64 if zero.is_double else np.float32)
    constants = _stored(builder, numbers, vector.element)

    def load(slot: ir.Value) -> Lanes:
        return zero.new(builder.load(builder.gep(memory, [slot])))

    for node in tape.inputs:
        builder.store(given[node]().value, builder.gep(memory, [WORD(tape.slots[node])]))
    with loop(builder, WORD(0), WORD(_FIELDS * len(tape.instructions)), _FIELDS) as start:

        def field(place: int) -> ir.Value:
            return builder.load(builder.gep(instructions, [builder.add(start, WORD(place))]))

        done = builder.append_basic_block()
        switch = builder.switch(field(0), done)
        for code, (op, count) in enumerate(tape.operations.items()):
            builder.position_at_end(builder.append_basic_block())
            switch.add_case(_FIELD(code), builder.block)
            if op == "constant":
                result = zero.spread(builder.load(builder.gep(constants, [field(2)])))
            elif callable(op):
                result = op(builder.zext(field(2), WORD))
            else:
                result = functions[op](*(load(field(2 + k)) for k in range(count)))
            builder.store(result.value, builder.gep(memory, [field(1)]))
            builder.branch(done)
        builder.position_at_end(done)
    return lambda node: load(WORD(tape.slots[node]))
