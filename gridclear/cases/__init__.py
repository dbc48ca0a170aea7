"""Separate cases and the decisions for them: releases, prices and equilibria."""
