"""YAML files to frozen objects that remember their lines."""
