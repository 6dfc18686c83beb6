"""Minimisers. They see operators and cost functions, never a kind of covariance. Private to the library."""
