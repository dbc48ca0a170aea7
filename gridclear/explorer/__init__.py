"""The explorer: a local web page for browsing a cube."""
