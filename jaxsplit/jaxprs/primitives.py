"""The table of primitives: what every analysis and rewrite may assume of each.

Analysis fails safe. A primitive that has no row is not linear, pointwise or analytic, lifting
refuses it, and it may hide a loop. Rows go by the names that `name_of` gives.
"""

import enum
from typing import NamedTuple

from .._jax.unstable.jaxprs import Jaxpr, equations, name_of


class Is(enum.Flag):
    """The properties that a primitive can have."""

    UNKNOWN = 0
    POINTWISE = enum.auto()  # Each entry of the result depends on that entry of each operand.
    LINEAR = enum.auto()  # In all floating operands together.
    BILINEAR = enum.auto()  # Linear in each operand while the others are constant.
    REAL_LINEAR = enum.auto()  # Linear over the real numbers, if its result is floating.
    COPY = enum.auto()  # It hands a value on, at most in another shape or type.
    MOVE = enum.auto()  # Each entry of its result is one of an operand in which it is linear.
    LOOKUP = enum.auto()  # It picks entries of its first operand by the others.

    ANALYTIC = enum.auto()  # On complex operands. Any code that it holds is checked too.
    NOT_ANALYTIC = enum.auto()  # For certain. One that is neither gets a warning.
    UNLIFTABLE = enum.auto()  # Analytic, but its results or effects have no lifted counterpart.
    BRANCH_CUT = enum.auto()  # For some real first operands it is NaN, but its continuation is not.

    ORDERING = enum.auto()  # It compares sizes.
    EQUALITY = enum.auto()  # A test that means the same for complex operands.
    SWITCH = enum.auto()  # Its result can jump as an operand varies.
    KINK = enum.auto()  # Its slope can.
    FLAT = enum.auto()  # Its result is constant between switches, or it has none.
    PIECEWISE_LINEAR = enum.auto()  # On real operands.

    CALL = enum.auto()  # It runs the code that it holds once, on its operands.
    CUSTOM_RULE = enum.auto()  # It holds a derivative rule as a Python function.
    TRANSPARENT = enum.auto()  # It is linear wherever the code that it holds is.
    SEALED = enum.auto()  # Its row says all, so analysis need not read the code that it holds.

    STORED = enum.auto()  # XLA fuses it with nothing, and so stores its result.
    COSTLY = enum.auto()  # So long a computation that a CPU is slower if it fuses several in a row.
    WAIT = enum.auto()  # A GPU waits for the host at it.
    CALLBACK = enum.auto()  # It calls Python as the program runs.
    UNMASKABLE = enum.auto()  # It acts on the world, or may never end on NaN.
    OPAQUE = enum.auto()  # It may hold code of the user's that analysis cannot read.


class Row(NamedTuple):
    properties: Is
    linear_in: tuple[int, ...] = ()  # It is linear in these operands, if the others are constant.
    # Parameters that are a new object in each trace, and that change no value.
    incidental: tuple[str, ...] = ()


_SMOOTH = Is.POINTWISE | Is.ANALYTIC
_LINEAR = Is.ANALYTIC | Is.LINEAR
_STEP = Is.POINTWISE | Is.SWITCH | Is.FLAT
_PART = Is.POINTWISE | Is.NOT_ANALYTIC | Is.REAL_LINEAR
_UNREAD = Is.OPAQUE | Is.UNMASKABLE
_HARMLESS = Row(Is.UNKNOWN)

_ROWS = {
    # Arithmetic and functions, entry by entry.
    "add add_any sub neg": Row(_SMOOTH | Is.LINEAR),
    "copy pvary": Row(_SMOOTH | Is.LINEAR | Is.COPY),
    "mul": Row(_SMOOTH | Is.BILINEAR),
    "div": Row(_SMOOTH, linear_in=(0,)),
    "select_n": Row(_SMOOTH, linear_in=(1, 2)),
    "square integer_pow fma fmuladd polynomial one_minus_square": Row(_SMOOTH),
    "exp expm1 logistic sin cos tanh": Row(_SMOOTH),
    "pow sqrt rsqrt log log2 log1p": Row(_SMOOTH | Is.BRANCH_CUT),
    "cbrt exp2 exp2m1 tan atan atan2 sinh cosh asinh": Row(_SMOOTH | Is.COSTLY),
    "sinpi cospi tanpi atanpi atan2pi": Row(_SMOOTH | Is.COSTLY),
    "log2p1 asin acos acosh atanh asinpi acospi": Row(_SMOOTH | Is.COSTLY | Is.BRANCH_CUT),
    "erf erfc erf_inv lgamma digamma polygamma igamma igammac": Row(Is.POINTWISE | Is.COSTLY),
    "zeta bessel_i0e bessel_i1e regularized_incomplete_beta": Row(Is.POINTWISE | Is.COSTLY),
    "nextafter": Row(Is.POINTWISE),
    # Complex numbers and types.
    "real imag": Row(_PART | Is.COPY),
    "conj": Row(_PART),
    "complex": Row(Is.POINTWISE | Is.REAL_LINEAR | Is.COPY),
    "convert_element_type": Row(_SMOOTH | Is.REAL_LINEAR | Is.COPY),
    "bitcast_convert_type": Row(Is.SWITCH),
    # Tests, switches and kinks.
    "lt le gt ge": Row(_STEP | Is.ORDERING),
    "eq ne": Row(Is.POINTWISE | Is.EQUALITY),
    "is_finite": Row(Is.POINTWISE | Is.EQUALITY | Is.FLAT),
    "and or not xor": Row(Is.POINTWISE),
    "floor ceil round": Row(_STEP),
    "rem": Row(Is.POINTWISE | Is.SWITCH),
    "sign": Row(Is.POINTWISE | Is.NOT_ANALYTIC | Is.SWITCH),
    "abs max min clamp": Row(Is.POINTWISE | Is.NOT_ANALYTIC | Is.KINK),
    "lt_to le_to argmin argmax": Row(Is.SWITCH | Is.FLAT),
    "eq_to": Row(Is.FLAT),
    "sort reduce_max reduce_min cummax cummin": Row(Is.NOT_ANALYTIC | Is.PIECEWISE_LINEAR),
    "top_k reduce_window_max reduce_window_min reduce_precision": Row(Is.PIECEWISE_LINEAR),
    "scatter-max scatter-min": Row(Is.PIECEWISE_LINEAR),
    # Moving and summing entries.
    "broadcast_in_dim reshape squeeze stage": Row(_LINEAR | Is.MOVE | Is.COPY),
    "slice pad concatenate rev transpose stack unstack split tile": Row(_LINEAR | Is.MOVE),
    "reduce_sum cumsum reduce_window_sum sharding_constraint device_put": Row(_LINEAR),
    "gather dynamic_slice": Row(Is.ANALYTIC | Is.MOVE | Is.LOOKUP, linear_in=(0,)),
    "dynamic_update_slice": Row(Is.ANALYTIC | Is.MOVE, linear_in=(0, 1)),
    "scatter": Row(Is.ANALYTIC | Is.MOVE, linear_in=(0, 2)),
    "scatter-add scatter-sub": Row(Is.ANALYTIC | Is.PIECEWISE_LINEAR, linear_in=(0, 2)),
    "scatter-mul": Row(Is.ANALYTIC | Is.SEALED, linear_in=(0,)),
    "reduce": Row(Is.ANALYTIC, incidental=("computation",)),
    "reduce_prod reduce_window cumprod cumlogsumexp broadcast_to zeros_like": Row(Is.ANALYTIC),
    # Linear algebra.
    "fft": Row(Is.ANALYTIC | Is.REAL_LINEAR | Is.STORED),
    "dot_general": Row(Is.ANALYTIC | Is.BILINEAR | Is.STORED),
    "conv_general_dilated bcoo_dot_general bcsr_dot_general": Row(Is.ANALYTIC | Is.BILINEAR),
    "triangular_solve": Row(Is.ANALYTIC, linear_in=(1,)),
    "tridiagonal_solve spsolve": Row(Is.ANALYTIC, linear_in=(3,)),
    "ragged_dot_general symmetric_product lu": Row(Is.ANALYTIC),
    "eig": Row(Is.ANALYTIC | Is.UNLIFTABLE),
    "qr geqrf geqp3 cholesky svd eigh schur hessenberg": Row(Is.NOT_ANALYTIC),
    # Sparse arrays.
    "bcoo_dot_general_sampled bcoo_spdot_general bcoo_extract bcoo_fromdense": Row(Is.ANALYTIC),
    "bcoo_todense bcoo_transpose bcoo_sort_indices bcoo_sum_duplicates todense": Row(Is.ANALYTIC),
    "bcsr_extract bcsr_fromdense bcsr_todense coo_matvec coo_matmat": Row(Is.ANALYTIC),
    "coo_fromdense coo_todense csr_matvec csr_matmat csr_fromdense csr_todense": Row(Is.ANALYTIC),
    # Calls, loops and branches.
    "jit closed_call core_call custom_vmap_call composite eval_jaxpr shard_map": Row(Is.CALL),
    "checkpoint": Row(Is.CALL, incidental=("policy",)),
    "custom_jvp_call custom_vjp_call jax.expandable": Row(Is.CALL | Is.CUSTOM_RULE),
    "jax.bit_scaling": Row(Is.CALL),
    "jax.ndtr": Row(Is.CALL | Is.SEALED),
    "jax.interp": Row(Is.CALL | Is.SEALED | Is.KINK),
    "scan custom_linear_solve": Row(Is.ANALYTIC | Is.TRANSPARENT),
    "cond": Row(Is.ANALYTIC | Is.TRANSPARENT | Is.WAIT),
    "while": Row(Is.ANALYTIC | Is.WAIT | Is.UNMASKABLE),
    "linear_call stop_gradient optimization_barrier name": Row(Is.ANALYTIC),
    # Effects.
    "run_state freeze free_ref": Row(Is.ANALYTIC),
    "new_ref get": Row(Is.ANALYTIC | Is.UNLIFTABLE),
    "swap addupdate": Row(Is.ANALYTIC | Is.UNLIFTABLE | Is.UNMASKABLE),
    "debug_print": Row(Is.FLAT | Is.UNMASKABLE),
    "debug_callback": Row(Is.FLAT | Is.UNMASKABLE | Is.CALLBACK),
    # Several devices.
    "layout_constraint reshard mesh_cast pbroadcast ppermute psum psum_invariant": Row(Is.ANALYTIC),
    "all_gather all_gather_invariant all_to_all reduce_scatter": Row(Is.ANALYTIC),
    # Those of which we know only that they end, and have no effect.
    "iota empty shift_left shift_right_logical shift_right_arithmetic mulhi clz": _HARMLESS,
    "population_count reduce_and reduce_or reduce_xor approx_top_k igamma_grad_a": _HARMLESS,
    "select_and_scatter_add select_and_gather_add platform_index axis_index pmax pmin": _HARMLESS,
    "lu_pivots_to_permutation householder_product ormqr tridiagonal cholesky_update": _HARMLESS,
    "random_bits random_seed random_split random_fold_in random_wrap random_unwrap": _HARMLESS,
    "random_clone threefry2x32 iota_2x32_shape rng_bit_generator": _HARMLESS,
    "unvmap_all unvmap_any unvmap_max jaxsplit_any_lane jaxsplit_min_lane": _HARMLESS,
    # Lineax's, Equinox's and ours. Lineax's solve hides loops, and a callback that raises on NaN.
    "linear_solve": Row(Is.ANALYTIC | Is.UNLIFTABLE | _UNREAD, incidental=("flatten",)),
    "jaxsplit_whole_axes jaxsplit_pause jaxsplit_watched": Row(_LINEAR),
    "nonbatchable nondifferentiable_backward nontraceable select_if_vmap": Row(Is.ANALYTIC),
    "maybe_set announce_jaxpr jaxsplit_with_derivative_of": Row(Is.ANALYTIC),
}
TABLE = {name: row for names, row in _ROWS.items() for name in names.split()}
_ANY_CALLBACK, _NO_ROW = Row(Is.CALLBACK | Is.UNMASKABLE), Row(_UNREAD)


def row_of(name: str) -> Row:
    return TABLE.get(name) or (_ANY_CALLBACK if "callback" in name else _NO_ROW)


def has(name: str, wanted: Is) -> bool:
    """Whether the primitive of this name has the `wanted` property."""
    return wanted in row_of(name).properties


def names_in(jaxpr: Jaxpr) -> list[str]:
    """The name of every equation of `jaxpr`, including those inside its calls and loops."""
    return list(map(name_of, equations(jaxpr)))


def contains(jaxpr: Jaxpr, wanted: Is) -> bool:
    """Whether any equation of `jaxpr`, at any depth, has the `wanted` property."""
    return any(has(name, wanted) for name in set(names_in(jaxpr)))
