"""Music2Latent (Pasini, Lattner and Fazekas), the paper's codec: a consistency autoencoder of complex spectra."""
