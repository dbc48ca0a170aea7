"""Reading a user's table: its format, its header, the role of each column, and its numbers."""
