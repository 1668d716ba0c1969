"""Vector arithmetic with derivatives, from which the kernel is compiled."""
