"""Every use of JAX's less stable interfaces, and everything that differs between its versions.

No other package imports from `jax.core`, `jax.extend` or `jax.interpreters`, or matches a private
name of JAX's. `tests/_jax/test_unstable.py` tests each function here by itself, so that a new
version of JAX which breaks one fails there, plainly.
"""
