"""Numba kernels, which take arrays and fill arrays. The notation is that of docs/model.md.

"The paper" is Zhang and Cooper (2008), "Managing Clearance Sales in the Presence of Strategic
Customers". A seller with capacity c charges p1, and then p2 in a clearance. D(p) customers would
pay p. A share α of them is myopic, and the others wait for the clearance if that pays.

θ        The chance of being served at p2.
Δ        The markdown, p1 − p2.
r        The threshold, which is the lowest valuation at which a strategic customer buys early.
x        r − p1.
D1, D2   D(p1) and D(p2).
d1, d2   The demand at p1 (`early`) and at p2, given θ.
S, Ψ     The sales d1 + θ·d2, and the revenue p1·d1 + θ·p2·d2.
θ̄        The first θ at which sales reach the capacity (the crossing), or 1 if they never do.
"""
