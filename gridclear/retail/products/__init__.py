"""Product lists: a table with a row for each product, returned with each row's result."""
