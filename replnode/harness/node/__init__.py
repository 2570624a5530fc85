"""One server under a test's control: its directives, connections, roles and faults."""
