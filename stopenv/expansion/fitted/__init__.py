"""The fitted expansion: learned features, their martingale, the series and policy A'."""
