"""What the results say: statistics, queries and exports."""
