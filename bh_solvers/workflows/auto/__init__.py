"""`--auto`: choosing the model by how well it predicts pixels that it was not fitted to."""
