"""This package tells clients where the master is, through steered or real Sentinels."""
