"""Kanazawa and Kurosawa's integrated Lee-Carter model."""
