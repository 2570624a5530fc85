"""A relay in front of a real server, through which that server takes link and client faults."""
