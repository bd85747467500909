"""The forward model as a list of stages, and its derivatives by the chain rule. See docs/architecture.md."""
