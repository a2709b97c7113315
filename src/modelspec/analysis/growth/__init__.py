"""How fast a population grows: lambda, life history, elasticities, and growth under seasons or chance."""
