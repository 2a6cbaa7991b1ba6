"""The models of the diffusion signal."""
