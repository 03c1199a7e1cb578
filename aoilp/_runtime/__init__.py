"""Services that every layer uses: checks, compilation, memory, threads and time."""
