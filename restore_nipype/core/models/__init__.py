"""The models of the diffusion signal. ``model`` says what each declares, and ``registry`` lists them."""
