"""The models. Each has its `settings`, which import no JAX, apart from its equations."""
