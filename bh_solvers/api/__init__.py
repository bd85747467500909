"""The public functions. Each calls one workflow, as its command does. docs/python.md describes them."""
