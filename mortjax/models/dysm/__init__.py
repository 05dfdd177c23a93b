"""Aliverti, Mazzuco and Scarpa's dynamic skewed mixture for ages at death."""
