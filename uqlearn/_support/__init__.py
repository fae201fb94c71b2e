"""Small pieces that any package may use: checks, numerics, types, threads, text and causes."""
