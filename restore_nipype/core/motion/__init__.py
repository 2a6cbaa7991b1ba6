"""Estimating and undoing head motion and eddy-current distortion."""
