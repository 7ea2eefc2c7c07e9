"""The processes that can produce an event, their interface, and the weights that they give."""
