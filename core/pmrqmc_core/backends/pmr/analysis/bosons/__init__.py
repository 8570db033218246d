"""Whether uncut modes have a thermal state."""
