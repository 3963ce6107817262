"""The nodes on the two sides of a mesh's cuts, paired up, with the areas that they stand for."""

import basix
import numpy as np

from fem_spin.discrete.nodes import Nodes
from fem_spin.parallel import Array


def _facet_masses(nodes: Nodes, cells: Array, facets: Array) -> Array:
    """∫ φi φj over each facet, for its nodes in the order of `Nodes.on_faces`."""
    mesh, dimension = nodes.mesh, nodes.domain.dimension
    if dimension == 1:
        return np.ones((len(cells), 1, 1))
    cell, closure = mesh.basix_cell(), nodes.element.entity_closure_dofs[dimension - 1]
    shapes = mesh.ufl_domain().ufl_coordinate_element().basix_element
    masses = np.zeros((len(cells), len(closure[0]), len(closure[0])))
    for facet, vertices in enumerate(basix.topology(cell)[-2]):
        kind, these = basix.cell.subentity_types(cell)[-2][facet], facets == facet
        points, weights = basix.make_quadrature(kind, 2 * (nodes.degree + shapes.degree))
        origin, *others = basix.geometry(cell)[vertices[:dimension]]
        points = origin + points @ (edges := np.array(others) - origin)
        places = mesh.geometry.x[nodes.corners[cells[these]]]
        slopes = np.einsum("ea,aqn->qen", edges, shapes.tabulate(1, points)[1:, :, :, 0])
        tangents = slopes @ (places - places[:, :1])[:, None]
        areas = weights * np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(2, 3)))
        basis = nodes.element.tabulate(0, points)[0][:, closure[facet]]
        masses[these] = np.einsum("fq,qi,qj->fij", areas, basis, basis)
    return masses


class Seam:
    """The cuts of a mesh. Every rank knows all of it, and every method is collective.

    `numbers` are the nodes on it. A link is a pair of them at one place: `ends` has its two indices
    into `numbers`, and `regions` the regions that they lie in, the lesser first. The links' mass
    matrix has the entries `areas` at (`rows`, `columns`). At degree 1 it is lumped.
    """

    def __init__(self, nodes: Nodes) -> None:
        assert nodes.domain.cut_facets is not None
        self._nodes, (cells, facets, pairs) = nodes, nodes.domain.cut_facets.T
        on, regions = nodes.on_faces(cells, facets), nodes.domain.cell_regions[cells]
        mine = pairs, regions, nodes.numbers[on], nodes.scaled[on]
        pairs, regions, numbers, places, masses = (
            np.concatenate(nodes.comm.allgather(each))
            for each in (*mine, _facet_masses(nodes, cells, facets))
        )
        first, second = np.lexsort([regions, pairs]).reshape(-1, 2).T
        partner = np.abs(places[first, :, None] - places[second, None]).sum(axis=3).argmin(axis=2)
        sides = numbers[first], np.take_along_axis(numbers[second], partner, axis=1)
        keys = np.stack(np.broadcast_arrays(*sides, regions[first, None], regions[second, None]), 2)
        links, one, link = np.unique(
            keys.reshape(-1, 4), axis=0, return_index=True, return_inverse=True
        )
        self.numbers, ends = np.unique(links[:, :2], return_inverse=True)
        self.ends, self.regions = ends.reshape(-1, 2), links[:, 2:]
        self.metres = nodes.domain.frame.to_metres(places[first].reshape(-1, 3)[one])

        link, masses = link.reshape(partner.shape), masses[first]
        slots = link[:, :, None] * len(links) + link[:, None, :]
        if nodes.degree == 1:
            slots, masses = link * (len(links) + 1), masses.sum(axis=2)
        slots, slot = np.unique(slots, return_inverse=True)
        self.rows, self.columns = np.divmod(slots, max(len(links), 1))
        self.areas = np.bincount(slot.ravel(), masses.ravel(), len(slots))

        self._local = np.flatnonzero(np.isin(nodes.numbers, self.numbers))
        self._at = np.searchsorted(self.numbers, nodes.numbers[self._local])

    def gather(self, values: Array) -> Array:
        """A nodal array at `numbers`. Each rank owns a range of numbers, so they come in order."""
        owned = self._local[self._local < self._nodes.owned]
        return np.concatenate(self._nodes.comm.allgather(values[owned]))

    def summed(self, values: Array) -> Array:
        """A nodal array with the sums of values that are given by link and side."""
        sums = np.zeros((len(self.numbers), *values.shape[2:]))
        np.add.at(sums, self.ends, values)
        nodal = np.zeros((self._nodes.count, *values.shape[2:]))
        nodal[self._local] = sums[self._at]
        return nodal

    def greatest(self, values: Array, links: Array | slice = slice(None)) -> Array:
        """A nodal array in which both ends of these links have the larger of their values."""
        at_ends, ends, raised = self.gather(values), self.ends[links], np.array(values)
        np.maximum.at(at_ends, ends, at_ends[ends[:, ::-1]])
        raised[self._local] = at_ends[self._at]
        return raised
