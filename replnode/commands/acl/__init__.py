"""Access control: the node's users, their passwords, and what each of them may run and touch."""
