"""Plain Markov chains, solved with no subtraction and so at any stiffness."""
