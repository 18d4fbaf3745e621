"""Where a frame's rows belong: the calendar, the entities, the subset and the neighbours."""
