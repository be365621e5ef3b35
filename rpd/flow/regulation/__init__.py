"""Remote voltage control, a distributed slack, and taps and shunts that keep a band."""
