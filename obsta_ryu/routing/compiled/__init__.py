"""`obsta` and `obsta+` on arrays, compiled by Numba. They choose the same trees as the plain code beside them."""
