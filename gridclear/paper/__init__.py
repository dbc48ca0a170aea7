"""The paper recomputed through the public interface."""
