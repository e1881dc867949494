"""The time grid, the scan over flows, saving, step control and nesting."""
