"""The sum of several generators, which may each act on a part of the state.

Generators on one part are added. Parts that do not overlap make a block diagonal matrix, in which
each block keeps its own basis and its own way to the exponential.
"""

import functools
from collections.abc import Hashable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.trees import real_dtype
from ..._jax.types import PyTree, TreeStructure
from ..._status import Flowed, worst
from ...numerics.exponentials.clenshaw import Loops
from ..parts import Path, cells_of, part_at, shapes_at, with_part
from .diagonal import zero_matrix
from .generator import Basis, Generator, When
from .series import Sum


def sum_in_blocks(terms: Sequence[Generator], y: PyTree, tune_for: str) -> tuple[Basis, Generator]:
    """A basis for states like `y`, and in that basis the sum of `terms` of one family."""
    placed = [term.placed for term in terms]
    cells, owners = cells_of([path for path, _ in placed], y)
    blocks: dict[Hashable, tuple[Path, np.ndarray, Generator]] = {}
    for (path, term), its_cells in zip(placed, cells, strict=True):
        leaves, structure = jax.tree.flatten(shapes_at(path, y))
        key = its_cells.tobytes(), structure, *(x.shape for x in leaves)
        if key in blocks:
            earlier = blocks[key][2]
            term = earlier.plus(term, real_dtype(leaves)) or Sum(Loops(tune_for), (earlier, term))
        blocks[key] = path, its_cells, term

    paths, picked, generators = zip(*blocks.values(), strict=True)
    uses = np.bincount(np.concatenate(picked), minlength=len(owners))
    if uses.max(initial=0) > 1:  # The parts overlap.
        return Basis(), Sum(Loops(tune_for), tuple(terms))
    bases, generators = zip(
        *(x.in_own_basis(shapes_at(path, y)) for path, x in zip(paths, generators, strict=True)),
        strict=True,
    )
    if paths == ((),):
        return bases[0], generators[0]
    leaves, structure = jax.tree.flatten(y)
    outside = {*owners[uses == 0].tolist(), *(k for k, x in enumerate(leaves) if not x.size)}
    types = tuple((x.shape, x.dtype) for x in leaves)
    basis = _InParts(paths, bases, tuple(sorted(outside)), structure, types)
    return basis, _Blocks((*generators, zero_matrix()) if outside else generators)


class _InParts(Basis):
    """Each part in its own basis, and then any arrays that the parts do not fill, with 0 there."""

    paths: tuple[Path, ...]
    bases: tuple[Basis, ...]
    unfilled: tuple[int, ...]  # The places of those arrays among the state's.
    structure: TreeStructure
    types: tuple[tuple[tuple[int, ...], np.dtype], ...]  # Of the state's arrays.

    def encode(self, y: PyTree) -> PyTree:
        blocks = []
        for path, basis in zip(self.paths, self.bases, strict=True):
            part = part_at(path, y)
            blocks.append(basis.encode(part))
            y = with_part(path, y, jax.tree.map(jnp.zeros_like, part))
        rest = [jax.tree.leaves(y)[k] for k in self.unfilled]
        return (*blocks, rest) if rest else tuple(blocks)

    def decode(self, z: PyTree) -> PyTree:
        rest = dict(zip(self.unfilled, z[-1] if self.unfilled else (), strict=True))
        leaves = [rest[k] if k in rest else jnp.zeros(*x) for k, x in enumerate(self.types)]
        y = jax.tree.unflatten(self.structure, leaves)
        for path, basis, block in zip(self.paths, self.bases, z, strict=False):
            y = with_part(path, y, basis.decode(block))
        return y

    def cleaned(self, z: PyTree) -> PyTree:
        blocks = (basis.cleaned(block) for basis, block in zip(self.bases, z, strict=False))
        return (*blocks, *z[len(self.bases) :])

    def halved(self, z: PyTree) -> list[bool]:
        bases = zip((*self.bases, Basis()), z, strict=False)
        return [flag for basis, block in bases for flag in basis.halved(block)]


class _Blocks(Generator):
    """A block diagonal matrix, on tuples with an entry for each block."""

    blocks: tuple[Generator, ...]
    timed = False

    @property
    def order(self) -> int | None:
        return min(filter(None, (block.order for block in self.blocks)), default=None)

    def family(self, y: PyTree) -> Hashable:
        return self.blocks[0].family(y[0])

    def product(self, when: When, y: PyTree, args: PyTree) -> PyTree:
        return tuple(block.product(when, y[k], args) for k, block in enumerate(self.blocks))

    def prepare(self, when: When, h: jax.Array, y: PyTree, args: PyTree, count: int) -> PyTree:
        return [block.prepare(when, h, y[k], args, count) for k, block in enumerate(self.blocks)]

    def phi_sum(
        self, when: When, h: jax.Array, vectors: list[PyTree], args: PyTree, prepared: PyTree
    ) -> Flowed:
        return _joined(
            block.phi_sum(when, h, [x[k] for x in vectors], args, prepared[k])
            for k, block in enumerate(self.blocks)
        )

    def mix(self, h: jax.Array, y: PyTree, args: PyTree, tables: list[np.ndarray]) -> list[PyTree]:
        each = (block.mix(h, y[k], args, tables) for k, block in enumerate(self.blocks))
        return list(zip(*each, strict=True))

    def mixed_sum(
        self, h: jax.Array, table: np.ndarray, vectors: list[PyTree], args: PyTree, mixed: PyTree
    ) -> Flowed:
        return _joined(
            block.mixed_sum(h, table, [x[k] for x in vectors], args, mixed[k])
            for k, block in enumerate(self.blocks)
        )


def _joined(flows: Iterable[Flowed]) -> Flowed:
    results, statuses = zip(*flows, strict=True)
    return results, functools.reduce(worst, statuses)
