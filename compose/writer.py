"""Writes to whichever node the Sentinels name. The health check reads the file that it touches."""

from pathlib import Path

from layout import find_master

from replnode.dashboard.demo.traffic import keep_writing
from replnode.dashboard.running import run_until_signalled

if __name__ == "__main__":
    run_until_signalled(lambda: keep_writing(find_master, Path("/tmp/wrote").touch))
