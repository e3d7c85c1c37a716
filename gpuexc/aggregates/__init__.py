"""Sites, their couplings and the Frenkel Hamiltonian."""
