"""The users of the loop: a whole span, further times within it, and times one by one."""
