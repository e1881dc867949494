"""Functions of arrays that operators use: Runge-Kutta steps, exponentials and transforms."""
