"""Runs a casadi function of one element on many elements at once, in vector registers.

casadi itself would go through the elements one by one, which takes several times as long.
"""

from typing import Any

import casadi as ca
import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.flow.jit import compiled, subroutine

_NAMES = "INPUT OUTPUT CONST ADD SUB MUL DIV NEG SQ INV TWICE SIN COS FMIN FMAX LE"
_CODES = {getattr(ca, f"OP_{name}"): code for code, name in enumerate(_NAMES.split())}
_INPUT, _OUTPUT, _CONST, _ADD, _SUB, _MUL, _DIV, _NEG, _SQ, _INV, _TWICE = range(11)
_SIN, _COS, _FMIN, _FMAX, _LE = range(11, 16)
_AT_ONCE = 64
"""The number of elements that are run together, so that their registers stay in cache."""


class Tape:
    """The instructions of a casadi SX function that has one output."""

    def __init__(self, function: Any) -> None:
        self._outputs, self._registers = function.nnz_out(0), function.sz_w()
        first = np.cumsum([0, *map(function.nnz_in, range(function.n_in()))])
        instructions, constants = [], []
        for k in range(function.n_instructions()):
            code, given = _CODES[function.instruction_id(k)], function.instruction_input(k) or [0]
            if code == _INPUT:
                given = [first[given[0]] + given[1]]
            instructions.append((code, function.instruction_output(k)[-1], given[0], given[-1]))
            constants.append(function.instruction_constant(k) if code == _CONST else 0.0)
        self._instructions = np.array(instructions, np.int64).reshape(-1, 4)
        self._constants = np.array(constants, float)

    def __call__(self, *inputs: Floats) -> Floats:
        """Evaluate the function. Each input, and the result, has a row for each element."""
        result = np.empty((len(inputs[0]), self._outputs))
        registers = np.zeros((self._registers, _AT_ONCE))
        given = np.ascontiguousarray(np.hstack(inputs))
        _run(self._instructions, self._constants, given, registers, result)
        return result


@compiled
def _run(
    instructions: Ints, constants: Floats, inputs: Floats, registers: Floats, result: Floats
) -> None:
    """Run the instructions on all elements. Each is a code, a target and two operands."""
    r, own = registers, np.empty(_AT_ONCE)
    for first in range(0, len(result), _AT_ONCE):
        count = min(_AT_ONCE, len(result) - first)
        for k in range(len(instructions)):
            code, target = instructions[k, 0], instructions[k, 1]
            a, b = instructions[k, 2], instructions[k, 3]
            if code == _OUTPUT:
                for i in range(count):
                    result[first + i, target] = r[a, i]
                continue
            # The target may be an operand too. Writing it last lets the loops vectorise.
            if code == _MUL or code == _SQ:  # noqa: SIM109 (numba)
                for i in range(count):
                    own[i] = r[a, i] * r[b, i]
            elif code == _ADD or code == _TWICE:  # noqa: SIM109
                for i in range(count):
                    own[i] = r[a, i] + r[b, i]
            elif code == _SUB:
                for i in range(count):
                    own[i] = r[a, i] - r[b, i]
            elif code == _DIV:
                for i in range(count):
                    own[i] = r[a, i] / r[b, i]
            elif code == _INPUT:
                for i in range(count):
                    own[i] = inputs[first + i, a]
            elif code == _NEG:
                for i in range(count):
                    own[i] = -r[a, i]
            else:
                for i in range(count):
                    own[i] = _seldom(code, r[a, i], r[b, i], constants[k])
            for i in range(count):
                r[target, i] = own[i]


@subroutine
def _seldom(code: int, a: float, b: float, constant: float) -> float:
    if code == _CONST:
        return constant
    if code == _SIN:
        return np.sin(a)
    if code == _COS:
        return np.cos(a)
    if code == _INV:
        return 1 / a
    if code == _LE:
        return 1.0 if a <= b else 0.0
    return min(a, b) if code == _FMIN else max(a, b)
