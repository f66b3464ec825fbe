"""The backbone under `parallelize`. A pool is a set of ranks that put their tokens together and share them out anew."""
