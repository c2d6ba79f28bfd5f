"""Checkpoints, and files for ParaView."""
