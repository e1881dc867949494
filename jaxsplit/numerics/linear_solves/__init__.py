"""Linear systems: dense, banded after a renumbering, or too large to factor."""
