"""From files to frames, and from daily prices to weekly measures."""
