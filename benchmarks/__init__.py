"""Speed, memory and simulation studies. Run all with ``python -m benchmarks``."""
