"""The papers' tables, ours beside the printed."""
