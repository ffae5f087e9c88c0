"""Benchmarks of ringcdn, alone and beside other caches. `bench/run` runs them."""
