"""The oracle and the simulated truths. They share no code with the product, which never imports them."""
