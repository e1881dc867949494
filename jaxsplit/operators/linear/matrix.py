"""Linear terms that are given by a matrix."""

import functools
import inspect
import math

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from ..._checks import known_name
from ..._jax.devices import as_tuning
from ..._jax.trees import cast, complexify, is_complex
from ..._jax.types import Axes, PyTree, Shaped, StateFunction
from ...numerics.products.axes import Groups, dense_in_turn
from ...numerics.products.sparse import as_entries, is_sparse
from ...numerics.runge_kutta.collocation import COLLOCATIONS
from ..binding.binder import Binder, flow_alone
from ..context import Context
from ..protocol import Operator, Traits, overrides_flow
from .bound_matrix import BoundMatrix, as_matrix
from .coefficient import (
    Coefficient,
    CoefficientLike,
    as_given,
    bind_coefficient,
    require_broadcast,
    takes_time,
)
from .exponential import Exponential, LinearKind
from .generator import When
from .mass_term import MassTerm
from .matrices import Dense, generator_of
from .pencil import identity
from .singular import NO_FIELD, SingularMassError


class Linear(LinearKind):
    """The term `matrix @ y + source` along `axis` of each array of the state, advanced exactly.

    `matrix` is square: an array, a sparse matrix of SciPy's (which is copied), a `BCOO` or a
    `BCSR`. `source` broadcasts against the state. Either may be a function of `(args)` or of
    `(t, args)`. A function is one of time if it needs two arguments, so one whose lone parameter is
    named `t` gets `args`, and a warning.

    With a tuple of axes, a matrix that fits each gives the sum of the products along them, as for
    a Laplacian on a square grid. One that fits the product of their lengths acts on them jointly,
    in C order.

    With a `mass` matrix M, the term is the y' of M y' = `matrix @ y + source`. M takes the same
    forms as `matrix`, but cannot depend on time, and other operators do not see it.

    A `subsolver` takes one implicit step in place of each exponential, which is far cheaper for a
    stiff sparse matrix. It is "crank-nicolson", "radau-3" or "radau-5". The Radau methods also take
    a singular M of index 1.

    >>> rotation = js.Linear(jnp.array([[0.0, -1.0], [1.0, 0.0]]))
    >>> js.solve([rotation], (0, jnp.pi), jnp.array([1.0, 1.0]), steps=1).y.round(12).tolist()
    [-1.0, -1.0]
    """

    matrix: CoefficientLike
    axis: int | tuple[int, ...]
    source: CoefficientLike = None
    mass: CoefficientLike = None
    subsolver: str | None = None

    def __init__(
        self,
        matrix: CoefficientLike,
        axis: int | tuple[int, ...] = -1,
        *,
        source: CoefficientLike = None,
        mass: CoefficientLike = None,
        subsolver: str | None = None,
    ) -> None:
        if takes_time(mass):
            raise TypeError("A mass cannot depend on time. Give a matrix, or a function of (args).")
        self.matrix = _as_kept("matrix", matrix)
        self.axis = tuple(axis) if isinstance(axis, list | tuple) else int(axis)
        if source is not None or not _redefines(type(self), "source"):
            self.source = as_given("source", source)
        for name, value in ("mass", _as_kept("mass", mass)), ("subsolver", _as_name(subsolver)):
            if not _redefines(type(self), name):
                setattr(self, name, value)
            elif value is not None:
                raise TypeError(f"{type(self).__name__} has its own `{name}`. Rename that one.")

    @property
    def _source(self) -> CoefficientLike:
        return None if _redefines(type(self), "source") else self.source

    @property
    def _mass(self) -> CoefficientLike:
        return None if _redefines(type(self), "mass") else self.mass

    @property
    def _subsolver(self) -> str | None:
        return None if _redefines(type(self), "subsolver") else self.subsolver

    @property
    def _traits(self) -> Traits:
        order = COLLOCATIONS[self._subsolver].order if self._subsolver else None
        return super()._traits._replace(balance_rank=int(self._source is None), flow_order=order)

    @property
    def _is_plain(self) -> bool:
        """Whether the flow is the exponential of the matrix alone."""
        return self._mass is None and self._subsolver is None

    @property
    def exact(self) -> bool:
        return not (self._subsolver or any(map(takes_time, (self.matrix, self._source))))

    @property
    def takes_balance(self) -> bool:
        return not overrides_flow(type(self), Linear)

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> jax.Array | None:
        """The exponential, if the matrix is dense and there is nothing else to heed."""
        matrix, is_alone = Coefficient.of(self.matrix), self._is_plain and self._source is None
        if matrix.timed or not is_alone or is_sparse(matrix(None, args)):
            return None
        return Dense(matrix, (), as_tuning(None)).prepare(
            When.never(h), jnp.asarray(h), y, args, 0
        )[0]

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        if prepared is None:
            return flow_alone(self._plain(self._mass, self._subsolver), t, h, y, args)
        return dense_in_turn(self._groups(Binder.of(y, None), prepared.shape), prepared, y)

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        with jax.ensure_compile_time_eval():  # A mass with a value is factored once, not each time.
            mass = Coefficient.of(self._mass)(None, args)
        try:
            return LinearKind.field(self._plain(mass, None), t, y, args)
        except SingularMassError:
            raise NotImplementedError(NO_FIELD) from None

    def result_like(self, context: Context) -> PyTree:
        parts = [bind_coefficient(context, "matrix", self.matrix, as_matrix)[1]]
        self._groups(context, parts[0].shape)
        if self._mass is not None:
            parts.append(bind_coefficient(context, "mass", self._mass, as_matrix)[1])
            _require_same_shape(context, *parts)
        if self._source is not None:
            parts.append(bind_coefficient(context, "source", self._source)[1])
            require_broadcast(context, "source", parts[-1].shape)
        if overrides_flow(type(self), Linear):
            return super().result_like(context)
        return complexify(context.y) if any(map(is_complex, parts)) else context.y

    def bind_to(self, context: Context) -> Operator:
        if overrides_flow(type(self), Linear):
            return self
        matrix = BoundMatrix.of(context, "matrix", self.matrix)
        groups = self._groups(context, matrix.like.shape)
        source = self._bound_source(context, matrix.size, groups)
        is_timed = takes_time(self._source)
        if not self._is_plain:
            given = identity(matrix.size) if self._mass is None else self._mass
            mass = BoundMatrix.of(context, "mass", given)
            term = MassTerm(mass, matrix, _one_group(context, groups), source, is_timed)
            return term.bound(context, self._subsolver, self.exact)
        needs_phis = source is not None or context.forced or context.needs_field
        generator = generator_of(context, matrix, groups, needs_phis)
        return Exponential.of(context, generator, source, is_timed, self.exact)

    def _bound_source(self, context: Context, size: int, groups: Groups) -> StateFunction | None:
        """The source as a function with the state's shapes, for a matrix of this `size`."""
        if self._source is None:
            return None
        source, given = bind_coefficient(context, "source", self._source)
        across = any(groups[0][0] % x.ndim < x.ndim - 1 for x in jax.tree.leaves(context.y))
        if across and len(groups) == 1 and given.shape == (size,) != (1,):
            context.warn(
                f"The source of {context.label} lies along the state's last axis, but its matrix "
                f"acts on axis {self.axis}. Say which is meant: source[:, None] or source[None]."
            )
        return Partial(_on_state, source)

    def _plain(self, mass: CoefficientLike, subsolver: str | None) -> "Linear":
        """This matrix and source as a plain `Linear`, whatever a subclass overrides."""
        return Linear(self.matrix, self.axis, source=self._source, mass=mass, subsolver=subsolver)

    def _groups(self, context: Context, shape: tuple[int, ...]) -> Groups:
        """The groups of axes along which a matrix of this shape acts."""
        axes = tuple(map(int, self.axis)) if isinstance(self.axis, tuple) else (self.axis,)
        leaves = jax.tree.leaves(context.y)

        def fits(group: tuple[int, ...], x: Shaped) -> bool:
            inside = {axis % x.ndim for axis in group if -x.ndim <= axis < x.ndim}
            size = math.prod(x.shape[axis] for axis in inside)
            return len(inside) == len(group) > 0 and shape == (size, size)

        for groups in tuple((axis,) for axis in axes), (axes,):
            if groups and all(fits(group, x) for group in groups for x in leaves):
                return groups
        whole = tuple(range(leaves[0].ndim))
        hint = f" For one on all its entries, pass axis={whole}." * fits(whole, leaves[0])
        raise ValueError(
            f"{context.label} has a matrix of shape {shape}, but needs a square one that matches "
            f"axis {self.axis} of the state, whose shape is "
            f"{' and '.join(dict.fromkeys(str(x.shape) for x in leaves))}.{hint}"
        )


@functools.lru_cache(maxsize=256)
def _redefines(kind: type[Linear], name: str) -> bool:
    """Whether a subclass has an attribute of this `name`, which may then mean something else."""
    subclasses = kind.__mro__[: kind.__mro__.index(Linear)]
    return any(name in {*vars(x), *inspect.get_annotations(x)} for x in subclasses)


def _as_name(subsolver: object) -> str | None:
    if not isinstance(subsolver, str | None):
        raise TypeError(
            f"js.Linear takes a subsolver from {list(COLLOCATIONS)}, got {subsolver!r}."
        )
    return (
        None if subsolver is None else known_name("subsolver of js.Linear", subsolver, COLLOCATIONS)
    )


def _as_kept(name: str, matrix: CoefficientLike) -> CoefficientLike:
    """What the operator keeps of a matrix. Most sparse formats would be converted in each solve."""
    if is_sparse(matrix):
        return matrix if type(matrix).__name__ == "BCOO" else as_entries(matrix)
    if hasattr(matrix, "matvec"):
        raise TypeError(
            f"A {type(matrix).__name__} has no entries. Write its product as a JAX function "
            "f(t, y, args), and pass js.Affine(f)."
        )
    return as_given(name, matrix)


def _require_same_shape(context: Context, matrix: Shaped, mass: Shaped) -> None:
    if mass.shape != matrix.shape:
        hint = " For a lumped mass, pass scipy.sparse.diags_array(mass)." * (len(mass.shape) == 1)
        raise ValueError(
            f"{context.label} has a mass of shape {mass.shape}, but needs one with the shape of "
            f"its matrix, {matrix.shape}.{hint}"
        )


def _one_group(context: Context, groups: Groups) -> Axes:
    if len(groups) > 1:
        raise ValueError(
            f"{context.label} sums its matrix over several axes, which a mass or a sub-solver "
            "cannot do. Give each axis a js.Linear of its own, or give matrices for all axes "
            "jointly, as scipy.sparse.kron makes them."
        )
    return groups[0]


def _on_state(source: Coefficient, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
    value = jnp.asarray(source(t, args))
    return cast(jax.tree.map(lambda x: jnp.broadcast_to(value, x.shape), y), y)
