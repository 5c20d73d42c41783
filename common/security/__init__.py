"""The finite-key mathematics: how long a key may be, and how likely it is to fail. See docs/finite-key.md.

Labels such as `Finite:PAkey` name equations of Fung, Ma and Chau, "Practical issues in quantum-key-distribution
post-processing". Only what sizes a real key is here; forecasts are in `planning`.

`analysis` (single photons) and `decoy` (a laser) turn `counts` into l, within a `budget` of ε. They use `sampling` for
the phase errors, `photons` for the decoy estimates, and `receiver` for imperfect `hardware`. `bias` is what the bits
show of that hardware, and `binomial` has the exact tails.
"""
