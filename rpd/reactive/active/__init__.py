"""Active power as a control: least cost, and least redispatch."""
