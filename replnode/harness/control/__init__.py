"""Commands that steer a cluster from any language, over RESP or as lines of text."""
