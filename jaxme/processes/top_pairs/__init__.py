"""What the topologies of top pairs share: mu(y; m_t), the neutrino and the phase space."""
