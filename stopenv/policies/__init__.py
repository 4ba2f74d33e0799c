"""The contract of an agent, and how one is trained, played and stored."""
