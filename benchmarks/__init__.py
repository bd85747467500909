"""Benchmarks. `python -m benchmarks --help` lists the sections that run side by side."""
