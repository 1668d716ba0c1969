"""From one variable of a Dataset to an array whose coordinates say what they are."""
