"""Prints the path that ms-swift's --external_plugins takes."""

from pathlib import Path

print(Path(__file__).with_name("dcp_plugin.py"))
