"""The expected total of a process that ends, as a ratio to its restarts."""
