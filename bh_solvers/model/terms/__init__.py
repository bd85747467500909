"""Terms that are added to the loss of the model."""
