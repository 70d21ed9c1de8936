"""Read columns and ids from a frame, and refuse bad values. Nothing here knows the formula."""
