"""Likelihoods and priors, and the fused kernels that evaluate them."""
