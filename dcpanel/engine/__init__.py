"""From arrays to arrays: factors, instruments, IV and covariances.

Periods run along the last axis. A stack of series has shape (entities, K, T) and is zero
outside each entity's sample, so sums and projections use that entity's own rows. What all
entities share has a first axis of length one, and is computed once.
"""
