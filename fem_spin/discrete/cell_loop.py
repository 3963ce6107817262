"""The loop over cells that runs FFCx's kernels, in place of DOLFINx's own.

DOLFINx first copies every coefficient into every cell, which would set the peak of memory. Then it
hands each cell's matrix to PETSc, which takes longer to insert it than the kernel took to compute
it. `cell_loop.c` reads the Functions where they are, and adds straight into the matrix's array.
Cells with a dof of another rank still go through PETSc.
"""

import ctypes
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from ctypes import Structure, byref, c_int, c_ssize_t, c_void_p
from pathlib import Path
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_spin.discrete.compiler import Recipe, compile_library, library_recipe
from fem_spin.discrete.nodes import Nodes
from fem_spin.errors import InputError
from fem_spin.parallel import Array

_PETSC = ctypes.CDLL(PETSc.__file__)
_SOURCE = Path(__file__).with_suffix(".c")


def _fields(**kinds: type) -> list[tuple[str, type]]:
    return list(kinds.items())


class _Array(Structure):
    _fields_ = _fields(values=c_void_p, dofs=c_void_p, count=c_ssize_t, width=c_ssize_t)


class _Form(Structure):
    _fields_ = _fields(kernel=c_void_p, constants=c_void_p, inputs=c_void_p, input_count=c_ssize_t)
    _fields_ += _fields(cells=c_ssize_t, lanes=c_ssize_t, gathered=c_void_p, tensors=c_void_p)


class _Matrix(Structure):
    _fields_ = _fields(array=_Array, handle=c_void_p, first=c_ssize_t, step=c_ssize_t)
    _fields_ += _fields(rows=c_ssize_t, starts=c_void_p, columns=c_void_p, hints=c_void_p)


class Part(NamedTuple):
    """A `matrix` on a scalar `space`, for the rows and columns `picks` of each cell's matrix."""

    matrix: PETSc.Mat
    space: fem.FunctionSpace
    picks: range


def _address(array: Array, dtype: type = np.float64) -> int:
    if array.dtype != dtype or not array.flags.c_contiguous:
        raise TypeError(f"the cell loop needs a contiguous array of {dtype.__name__}")
    return int(array.ctypes.data)


def _on(space: fem.FunctionSpace, values: int | None) -> _Array:
    dofs = space.dofmap.list
    return _Array(values, _address(dofs, np.int32), dofs.shape[1], space.dofmap.bs)


def _aligned(size: int) -> Array:
    """An array that starts on a line of the processor's cache."""
    room = np.zeros(size + 8)
    return room[-room.ctypes.data // 8 % 8 :][:size]


def _is_foreign(function: fem.Function) -> bool:
    return bool(function.function_space.element.needs_dof_transformations)


def _check(code: int) -> None:
    if code:
        raise PETSc.Error(code)


@contextmanager
def _opened(
    nodes: Nodes, matrix: PETSc.Mat, space: fem.FunctionSpace, picks: range = range(1)
) -> Iterator[_Matrix]:
    """No row can be written directly before the first assembly, or in another format."""
    chosen, blocked = (matrix.handle, picks.start, picks.step), space.dofmap.bs > 1
    kind = "BAIJ" if blocked else "AIJ"
    if not matrix.assembled or matrix.getType() not in (f"seq{kind.lower()}", f"mpi{kind.lower()}"):
        yield _Matrix(_on(space, None), *chosen)
        return
    own, values = matrix.getDiagonalBlock(), c_void_p()
    starts, columns = own.getRowIJ(compressed=blocked)
    pattern = [_address(each, PETSc.IntType) for each in (starts, columns)]
    pattern.append(_address(nodes.hints(space.dofmap.list.shape[1]), np.uint8))
    _check(_PETSC[f"MatSeq{kind}GetArray"](c_void_p(own.handle), byref(values)))
    try:
        array, rows = _on(space, values.value), len(starts) - 1
        yield _Matrix(array, *chosen, rows, *pattern)
    finally:
        _check(_PETSC[f"MatSeq{kind}RestoreArray"](c_void_p(own.handle), byref(values)))


def loop_recipe() -> Recipe:
    """For the loop itself, which all forms share."""
    index = f"#define INDEX int{8 * np.dtype(PETSc.IntType).itemsize}_t\n"
    return library_recipe(index + _SOURCE.read_text())


class CellLoop:
    """For a `form` with integrals over all cells, whose kernel the `recipe` makes.

    A matrix has the same space on both sides. Making it is collective. Its methods add this rank's
    contributions.
    """

    def __init__(self, form: ufl.Form, nodes: Nodes, recipe: Recipe) -> None:
        if len(form.ufl_domains()) > 1 or any(map(_is_foreign, form.coefficients())):
            raise InputError("solver.terms", "may use only Lagrange Functions on the device's mesh")
        # It keeps all that owns the arrays whose addresses it takes.
        self._form, self._nodes, self._space = form, nodes, form.arguments()[0].ufl_function_space()
        self._library = compile_library(loop_recipe(), nodes.comm)
        self._kernel = kernel = compile_library(recipe, nodes.comm)
        x, corners = nodes.mesh.geometry.x, nodes.corners
        inputs = [_Array(_address(x), _address(corners, np.int32), corners.shape[1], 3)]
        count = c_int.in_dll(kernel, "coefficient_count").value
        for k in (c_int * count).in_dll(kernel, "coefficients"):
            function = form.coefficients()[k]
            inputs.append(_on(function.function_space, _address(function.x.array)))
        self._inputs, lanes = (_Array * len(inputs))(*inputs), c_int.in_dll(kernel, "lanes").value
        size = math.prod(each.ufl_element().dim for each in form.arguments())
        self._constants = np.zeros(sum(each.value.size for each in form.constants()))
        self._room = [_aligned(lanes * n) for n in (sum(a.count * a.width for a in inputs), size)]
        self._described = _Form(
            ctypes.cast(kernel.tabulate, c_void_p),
            _address(self._constants),
            *(ctypes.addressof(self._inputs), len(inputs), len(corners), lanes),
            *map(_address, self._room),
        )

    def _ready(self) -> object:
        """The form for C, with the present values of its Constants."""
        if constants := self._form.constants():
            np.concatenate([each.value.ravel() for each in constants], out=self._constants)
        return byref(self._described)

    def add_to_vector(self, array: Array) -> None:
        """`array` has the ghosts' entries too."""
        vector, index_map = _on(self._space, _address(array)), self._space.dofmap.index_map
        if array.size != (index_map.size_local + index_map.num_ghosts) * vector.width:
            raise ValueError("the array does not fit the form's space")
        self._library.add_to_vector(self._ready(), byref(vector))

    def add_to_matrix(self, matrix: PETSc.Mat, parts: Sequence[Part] = ()) -> None:
        """The matrices must be assembled afterwards."""
        with ExitStack() as stack:
            targets = (matrix, self._space), *parts
            opened = [stack.enter_context(_opened(self._nodes, *each)) for each in targets]
            matrices = (_Matrix * len(opened))(*opened), c_ssize_t(len(opened))
            insertion = _PETSC.MatSetValuesBlockedLocal, int(PETSc.InsertMode.ADD_VALUES)
            _check(self._library.add_to_matrices(self._ready(), *matrices, *insertion))
