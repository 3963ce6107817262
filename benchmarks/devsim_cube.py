"""The spinless cube in DEVSIM: Scharfetter-Gummel, Pardiso on one thread, the bias in one step.

python benchmarks/devsim_cube.py cube.msh     # format 2.2; prints the current into `right`, in A

The unknowns are scaled as ours are. The doping is set node by node in one region, because an
interface between regions would cost DEVSIM unknowns that this device does not need.
"""

import os
import sys
from pathlib import Path

os.environ["MKL_NUM_THREADS"] = "1"
os.environ["DEVSIM_MATH_LIBS"] = str(next(Path(sys.prefix, "lib").glob("libmkl_rt.so*")))

import devsim as ds

Q, EPS0, V_TH = 1.602176634e-19, 8.8541878188e-12, 0.0259
LENGTH, DENSITY, D, BIAS = 1e-6, 1.689e22, 1e-3, 0.259
WHERE = {"device": "cube", "region": "bulk"}

ds.create_gmsh_mesh(mesh="cube", file=sys.argv[1])
for name in ("lead", "middle"):
    ds.add_gmsh_region(mesh="cube", gmsh_name=name, region="bulk", material="Si")
for name in ("left", "right"):
    ds.add_gmsh_contact(mesh="cube", gmsh_name=name, region="bulk", name=name, material="metal")
ds.finalize_mesh(mesh="cube")
ds.create_device(mesh="cube", device="cube")

ds.set_parameter(name="lambda2", value=11.8 * EPS0 * V_TH / (Q * DENSITY * LENGTH**2))
for name in ("left", "right"):
    ds.set_parameter(name=f"U_{name}", value=0.0)
# A node on an interface gets the mean of the two dopings.
distance = "abs(x - 0.5) - 1 / 6"
doping = f"ifelse({distance} > 1e-9, 1, ifelse({distance} < -1e-9, 0.4, 0.7))"
ds.node_model(**WHERE, name="C", equation=doping)
for name in ("phi", "n"):
    ds.node_solution(**WHERE, name=name)
    ds.edge_from_node_model(**WHERE, node_model=name)


def define(create, models):
    for name, equation in models.items():
        create(**WHERE, name=name, equation=equation)


def hold(equation, unknown, value, **more):
    for contact in ("left", "right"):
        at, model = {"device": "cube", "contact": contact}, f"{contact}_{unknown}"
        ds.contact_node_model(**at, name=model, equation=f"{unknown} - {value.format(contact)}")
        ds.contact_node_model(**at, name=f"{model}:{unknown}", equation="1")
        ds.contact_equation(**at, name=equation, node_model=model, **more)


def solve(tolerance):
    ds.solve(type="dc", absolute_error=tolerance, relative_error=1e30, maximum_iterations=30)


slope = "lambda2 * EdgeInverseLength"
define(
    ds.edge_model, {"E": f"(phi@n0 - phi@n1) * {slope}", "E:phi@n0": slope, "E:phi@n1": f"-{slope}"}
)
define(ds.node_model, {"rho": "exp(phi) - C", "rho:phi": "exp(phi)", "neutral": "log(C)"})
ds.set_node_values(**WHERE, name="phi", init_from="neutral")
ds.equation(**WHERE, name="poisson", variable_name="phi", node_model="rho", edge_model="E")
hold("poisson", "phi", "U_{}")
solve(0.1)  # the same loose equilibrium that fem_spin starts from

define(ds.node_model, {"boltzmann": "exp(phi)", "charge": "n - C", "charge:n": "1"})
ds.set_node_values(**WHERE, name="n", init_from="boltzmann")
ds.equation(**WHERE, name="poisson", variable_name="phi", node_model="charge", edge_model="E")
define(ds.edge_model, {"d": "phi@n0 - phi@n1", "Bd": "B(d)"})
define(
    ds.edge_model,
    {
        "J": "(Bd * (n@n1 - n@n0) + d * n@n1) * EdgeInverseLength",
        "J:n@n0": "-Bd * EdgeInverseLength",
        "J:n@n1": "(Bd + d) * EdgeInverseLength",
        "J:phi@n0": "(dBdx(d) * (n@n1 - n@n0) + n@n1) * EdgeInverseLength",
        "J:phi@n1": "-J:phi@n0",
    },
)
ds.equation(
    **WHERE, name="electrons", variable_name="n", edge_model="J", variable_update="positive"
)
hold("electrons", "n", "1", edge_current_model="J")
ds.set_parameter(name="U_right", value=BIAS / V_TH)
solve(1e-5)

print(
    Q
    * DENSITY
    * D
    * LENGTH
    * ds.get_contact_current(device="cube", contact="right", equation="electrons")
)
