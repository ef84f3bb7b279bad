"""What aslflow stores for later use: the output folder, its records, and trained networks."""
