"""This package lets any language steer a cluster, by commands over RESP or in lines of text."""
