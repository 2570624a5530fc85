"""What `maxmemory` needs to know of the data: what it would take on Redis, and how it is used."""
