"""Published studies, run again beside their own figures."""
