"""The diffusion tensor: its shells, its maps and their error bars."""
