"""Each section has `measure(bench)`, which gives raw numbers, and `present(raw)`: tables and plots."""
