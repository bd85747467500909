"""BH-CG and BH-QN as algorithm options of Tike."""
