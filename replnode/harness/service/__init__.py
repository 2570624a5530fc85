"""What the steered Sentinels and the control endpoint share: a small RESP server on threads."""
