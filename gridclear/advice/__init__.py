"""The decision that is good in every scenario: its search, its words, and product lists."""
