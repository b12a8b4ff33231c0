"""One step of a block of swarms: random numbers, moves, resampling and ranking."""
