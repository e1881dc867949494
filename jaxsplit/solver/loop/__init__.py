"""The time loop, from a plan to a solution."""
