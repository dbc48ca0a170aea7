"""Side-by-side benchmarks. Run them with `gridclear bench`; docs/performance.md has the method."""
