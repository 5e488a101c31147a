"""Prints how many integer Laplace draws a second OpenDP makes at our default scale."""

import time

import opendp.prelude as dp

DRAWS = 100_000

dp.enable_features("contrib")
laplace = dp.m.make_laplace(dp.vector_domain(dp.atom_domain(T=int)), dp.l1_distance(T=int), 1443.0)
started_s = time.perf_counter()
noisy = laplace([0] * DRAWS)
spent_s = time.perf_counter() - started_s
assert 1400 < sum(map(abs, noisy)) / DRAWS < 1490
print(DRAWS / spent_s)
