"""Recorded episodes: from arrays, frames and files to a problem, and what to doubt in them."""
