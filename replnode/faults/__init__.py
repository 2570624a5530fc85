"""The rules of injected faults, with no I/O. A node and the harness's relay both drive them."""
