"""Instants, durations and the periods that values stand for."""
