"""All that reads or bends JAX: pytrees, traces, the compile cache, derivatives and devices."""
