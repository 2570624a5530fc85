"""A master with its replicas: who follows whom, switching, convergence and reports."""
