"""The one backward induction, its Bellman steps, and the protocol that a contract follows."""
