"""What interrupts the steps: jumps at known times, conditions that stop the solve, and events."""
