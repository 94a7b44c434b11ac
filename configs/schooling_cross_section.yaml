# The full-size tree with cross-section moments only: no decision is seen given the one before.
extends: schooling.yaml
name: Schooling, cross-section moments
moments:
  transitions: null
