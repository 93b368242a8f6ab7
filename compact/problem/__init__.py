"""The problem: checked operators, their blocks and sectors, and states as factors."""
