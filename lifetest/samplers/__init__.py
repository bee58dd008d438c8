"""Quadrature, the direct sampler, importance sampling and Markov chains."""
