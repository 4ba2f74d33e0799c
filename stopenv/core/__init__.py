"""The few plain objects that every input is turned into. Solvers and the scorer know only these."""
