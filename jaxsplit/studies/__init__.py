"""Sweeps, convergence, sensitivity, fitting and plots."""
