"""Local search, as the stages that polish one design: dives, flips, walks and restarts."""
