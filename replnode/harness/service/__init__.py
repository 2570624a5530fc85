"""This package is the small RESP server behind the steered Sentinels and the control endpoint."""
