"""What ``fit_tensor`` returns, at the address that the manual gives."""
