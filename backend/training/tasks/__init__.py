"""Losses and training tasks that several recipes share."""
