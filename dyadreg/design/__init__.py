"""From a formula and a frame to screened rows, a network index and thresholds."""
