"""Where the work runs: blocks of swarms, threads, meshes and memory. None changes a result."""
