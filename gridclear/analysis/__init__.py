"""Analysis of a cube or a grid: gap statistics, queries, the worst case and exports."""
