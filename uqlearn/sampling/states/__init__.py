"""Parts that fail: the rare values of discrete inputs, their combinations, and a proposal over them."""
