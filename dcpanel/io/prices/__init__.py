"""From daily prices to weekly measures, and other series on the same periods."""
