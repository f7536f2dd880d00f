"""Intervals, normal equations, the optimiser, and what each solver adds to them."""
