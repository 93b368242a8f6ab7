"""LR-TDVP itself: the flow, the steppers that are particular to it, and the rank rules."""
