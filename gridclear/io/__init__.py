"""Reading users' files and writing ours, at a path or a URL."""
