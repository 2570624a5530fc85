"""This package controls access: who the users are, and what each may run and touch."""
