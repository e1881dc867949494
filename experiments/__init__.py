"""The paper, benchmarks and notebooks. They use the public API only."""
