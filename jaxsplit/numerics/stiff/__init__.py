"""Steps for a small stiff system, such as the chemistry in one cell of a grid."""
