"""BH-CG and BH-QN as reconstructors of Pty-Chi."""
