"""Recorded episodes: from arrays, frames and files to a problem, and warnings about them."""
