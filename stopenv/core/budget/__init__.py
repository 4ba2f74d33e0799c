"""The budget: sample sizes, and the next piece of work. Only it decides from a clock."""
