"""Rare events: finding the draws that cause them, and sampling those more often, with weights."""
