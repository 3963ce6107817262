"""The pillar as a FEniCSx user would first write it: mixed P1, Galerkin, NonlinearProblem, MUMPS.

python benchmarks/plain_fenicsx.py pillar.msh     # prints the current into `right`, in A
"""

import sys

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from dolfinx.io.gmsh import read_from_msh
from ufl import cross, dot, dx, grad, inner, outer

Q, EPS0, V_TH = 1.602176634e-19, 8.8541878188e-12, 0.0259
LENGTH, DENSITY, D, TAU, OMEGA, BIAS = 1200e-9, 1e21, 1e-3, 1e-12, 4e12, 1.0
TIME = LENGTH**2 / D

data = read_from_msh(sys.argv[1], MPI.COMM_WORLD)
mesh = data.mesh
mesh.geometry.x[:] *= 1e-9 / LENGTH

C, p = (fem.Function(fem.functionspace(mesh, ("DG", 0))) for _ in range(2))
m = fem.Function(fem.functionspace(mesh, ("DG", 0, (3,))))
C.x.array[:] = 1
for name, direction in (("fixed", (0, 0, 1)), ("free", (1, 0, 0))):
    cells = data.cell_tags.find(data.physical_groups[name].tag)
    C.x.array[cells], p.x.array[cells] = 4e-3, 0.6
    m.x.array.reshape(-1, 3)[cells] = direction

scalar = basix.ufl.element("Lagrange", mesh.basix_cell(), 1)
vector = basix.ufl.blocked_element(scalar, (3,))
space = fem.functionspace(mesh, basix.ufl.mixed_element([scalar, vector, scalar]))
u = fem.Function(space)
(n0, n, V), (f0, f, psi) = ufl.split(u), ufl.TestFunctions(space)

eta = ufl.sqrt(1 - p**2)
J0, J = grad(n0) + n0 * grad(V), grad(n) + outer(n, grad(V))
j0 = -(J0 - 2 * p * dot(m, J)) / eta**2
j = -(eta * J + outer(m, (1 - eta) * dot(m, J) - p / 2 * J0)) / eta**2
lambda2 = 11.8 * EPS0 * V_TH / (Q * DENSITY * LENGTH**2)
form = (-dot(j0, grad(f0)) / 4 - inner(j, grad(f))) * dx
form += TIME * dot(n / TAU - OMEGA * cross(n, m), f) * dx
form += (lambda2 * dot(grad(V), grad(psi)) - (n0 - C) * psi) * dx

u.sub(0).interpolate(lambda x: np.ones_like(x[0]))
u.sub(2).interpolate(lambda x: -BIAS / V_TH * x[0])
left, right = (data.facet_tags.find(data.physical_groups[name].tag) for name in ("left", "right"))
contacts = fem.locate_dofs_topological(space, 2, np.union1d(left, right))
problem = NonlinearProblem(
    form,
    u,
    bcs=[fem.dirichletbc(u.copy(), contacts)],
    petsc_options_prefix="plain_",
    petsc_options={
        "snes_rtol": 1e-8,
        "snes_linesearch_type": "none",
        "snes_error_if_not_converged": True,
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
    },
)
problem.solve()

residual = fem.assemble_vector(fem.form(form)).array
inflow = 4 * residual[fem.locate_dofs_topological(space.sub(0), 2, right)].sum()
print(f"{problem.solver.getIterationNumber()} Newton steps")
print(-Q * DENSITY * D * LENGTH * inflow)
