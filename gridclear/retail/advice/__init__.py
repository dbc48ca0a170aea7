"""Advice on the prices and the release that do well in every scenario, in numbers and in words."""
