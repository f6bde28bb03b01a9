"""The paper's tree: Voronoi cells on each date, and the probabilities of moving between them."""
