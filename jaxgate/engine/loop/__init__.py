"""The one loop that runs every stepper: rounds of steps on a pool of lanes."""
