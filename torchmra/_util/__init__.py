"""What every package may use: checks of input, devices, the clock, storage and logging."""
