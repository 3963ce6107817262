"""The loop over cells that runs FFCx's kernels, in place of DOLFINx's own.

DOLFINx first copies every coefficient into every cell, which would set the peak of memory. Then it
hands each cell's matrix to PETSc, which takes longer to insert it than the kernel took to compute
it. `cell_loop.c` reads the Functions where they are, and adds straight into the matrix's array.
Cells with a dof of another rank still go through PETSc. This is the only module that uses C.
"""

import ctypes
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from ctypes import Structure, byref, c_ssize_t, c_void_p
from pathlib import Path
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_spin.discrete.compiler import compile_library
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
    _fields_ = _fields(kernel=c_void_p, constants=c_void_p, inputs=c_void_p)
    _fields_ += _fields(input_count=c_ssize_t, cells=c_ssize_t, gathered=c_void_p, tensor=c_void_p)


class _Matrix(Structure):
    _fields_ = _fields(array=_Array, handle=c_void_p, rows=c_ssize_t, starts=c_void_p)
    _fields_ += _fields(columns=c_void_p, picks=c_void_p, places=c_void_p)


class Part(NamedTuple):
    """A `matrix` on a scalar `space`, for the rows and columns `picks` of each cell's matrix."""

    matrix: PETSc.Mat
    space: fem.FunctionSpace
    picks: Array


def _address(array: Array, dtype: type = np.float64) -> int:
    if array.dtype != dtype or not array.flags.c_contiguous:
        raise TypeError(f"the cell loop needs a contiguous array of {dtype.__name__}")
    return int(array.ctypes.data)


def _on(space: fem.FunctionSpace, values: int | None) -> _Array:
    dofs = space.dofmap.list
    return _Array(values, _address(dofs, np.int32), dofs.shape[1], space.dofmap.bs)


def _check(code: int) -> None:
    if code:
        raise PETSc.Error(code)


@contextmanager
def _opened(
    matrix: PETSc.Mat, space: fem.FunctionSpace, picks: Array | None = None
) -> Iterator[_Matrix]:
    """No row can be written directly before the first assembly, or in another format."""
    chosen, blocked = None if picks is None else _address(picks, np.int32), space.dofmap.bs > 1
    kind = "BAIJ" if blocked else "AIJ"
    if not matrix.assembled or matrix.getType() not in (f"seq{kind.lower()}", f"mpi{kind.lower()}"):
        yield _Matrix(_on(space, None), matrix.handle, picks=chosen)
        return
    own, values = matrix.getDiagonalBlock(), c_void_p()
    starts, columns = own.getRowIJ(compressed=blocked)
    places = np.full(len(starts), -1, dtype=PETSc.IntType)
    pattern = [_address(each, PETSc.IntType) for each in (starts, columns, places)]
    _check(_PETSC[f"MatSeq{kind}GetArray"](c_void_p(own.handle), byref(values)))
    try:
        array, rows = _on(space, values.value), len(starts) - 1
        yield _Matrix(array, matrix.handle, rows, *pattern[:2], chosen, pattern[2])
    finally:
        _check(_PETSC[f"MatSeq{kind}RestoreArray"](c_void_p(own.handle), byref(values)))


class CellLoop:
    """For a `form` with integrals over all cells. A matrix has the same space on both sides.

    Making it is collective. Its methods add this rank's contributions.
    """

    def __init__(self, compiled: fem.Form, form: ufl.Form, nodes: Nodes) -> None:
        # It keeps all that owns the arrays whose addresses it takes.
        self._compiled, self._form, self._nodes, code = compiled, form, nodes, compiled.ufcx_form
        self._space = form.arguments()[0].ufl_function_space()
        index = f"-DINDEX=int{8 * np.dtype(PETSc.IntType).itemsize}_t"
        self._library = compile_library(_SOURCE, [index], nodes.comm)
        integrals = [code.form_integrals[k] for k in range(code.form_integral_offsets[1])]
        cast = compiled.module.ffi.cast
        self._kernels = [int(cast("uintptr_t", i.tabulate_tensor_float64)) for i in integrals]
        x, corners = nodes.mesh.geometry.x, nodes.corners
        inputs = [_Array(_address(x), _address(corners, np.int32), corners.shape[1], 3)]
        for k in range(code.num_coefficients):
            function = form.coefficients()[code.original_coefficient_positions[k]]
            space = function.function_space
            if space.element.needs_dof_transformations or len(space.dofmap.list) != len(corners):
                raise InputError("solver.terms", "may use only Lagrange Functions on the mesh")
            inputs.append(_on(space, _address(function.x.array)))
        self._inputs, self._cells = (_Array * len(inputs))(*inputs), len(corners)
        self._gathered = np.empty(sum(each.count * each.width for each in inputs))

    def _forms(self, size: int) -> Iterator[_Form]:
        """One for each kernel, with room for a tensor of this size."""
        constants, tensor = fem.pack_constants(self._compiled), np.empty(size)
        given, *room = map(_address, (constants, self._gathered, tensor))
        inputs = ctypes.addressof(self._inputs), len(self._inputs)
        for kernel in self._kernels:
            yield _Form(kernel, given, *inputs, self._cells, *room)

    def add_to_vector(self, array: Array) -> None:
        """`array` has the ghosts' entries too."""
        vector, index_map = _on(self._space, _address(array)), self._space.dofmap.index_map
        if array.size != (index_map.size_local + index_map.num_ghosts) * vector.width:
            raise ValueError("the array does not fit the form's space")
        for form in self._forms(vector.count * vector.width):
            self._library.add_to_vector(byref(form), byref(vector))

    def add_to_matrix(self, matrix: PETSc.Mat, parts: Sequence[Part] = ()) -> None:
        """The matrices must be assembled afterwards."""
        with ExitStack() as stack:
            opened = [stack.enter_context(_opened(*m)) for m in ((matrix, self._space), *parts)]
            matrices = (_Matrix * len(opened))(*opened), c_ssize_t(len(opened))
            insertion = _PETSC.MatSetValuesBlockedLocal, int(PETSc.InsertMode.ADD_VALUES)
            for form in self._forms((opened[0].array.count * opened[0].array.width) ** 2):
                _check(self._library.add_to_matrices(byref(form), *matrices, *insertion))
