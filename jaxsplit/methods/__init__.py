"""Coefficients and their algebra. Nothing here knows of operators or states."""
