"""The two problems, each with its loss, kernels, start and optimality test."""
