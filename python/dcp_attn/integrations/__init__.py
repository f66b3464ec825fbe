"""Plug-ins for training frameworks. Each imports its framework, and docs/frameworks/ says how to turn it on."""
