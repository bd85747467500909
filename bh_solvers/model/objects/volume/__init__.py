"""A volume, projected at each angle."""
