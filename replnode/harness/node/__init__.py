"""This package puts one server under a test's control, with its directives, roles and faults."""
