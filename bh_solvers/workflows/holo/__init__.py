"""What `series`, `joint`, `inspect` and `simulate` do for the planes of a holotomography."""
