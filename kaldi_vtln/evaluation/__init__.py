"""`evaluate`: what VTLN does for a recogniser that is a black box, and the tuning that does most."""
