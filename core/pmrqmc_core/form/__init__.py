"""The PMR form of an operator, and the conservation laws that it shows."""
