"""What the engines share to find a maximum, its curvature and draws around it."""
