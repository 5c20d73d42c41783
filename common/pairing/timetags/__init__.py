"""Entanglement links: pairing the clicks of two independent time taggers."""
